# make sketch   builds both variants of the sketch for an Uno or Nano (gcc-avr, arduino-core-avr)
# make host     builds the core and the sketch for this computer, with sanitizers, for the tests
# make simulator  builds the program that runs a sketch under simavr (libsimavr-dev, libelf-dev)
BUILD ?= build
CHIPS ?= 32
ARDUINO ?= /usr/share/arduino/hardware/arduino/avr

SKETCH := dmactl_native/dmactl_native.ino
CORE := dmactl_native/native.c
HEADER := dmactl_native/native.h
STRICT := -Wall -Wextra -Werror
SANITIZE := -g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
VARIANT = -DCHIPS=$(CHIPS) -DSHIFT_REGISTERS=$(if $(filter shift-registers,$*),1,0)

AVR := -mmcu=atmega328p -DF_CPU=16000000L -DARDUINO=10807 -DARDUINO_ARCH_AVR -Os \
	-ffunction-sections -fdata-sections -I$(ARDUINO)/cores/arduino \
	-I$(ARDUINO)/variants/standard -I$(ARDUINO)/libraries/SPI/src
AVR_CXX := avr-g++ $(AVR) -std=gnu++11 -fno-exceptions -fno-threadsafe-statics
ARDUINO_PARTS := wiring.c wiring_digital.c hooks.c main.cpp abi.cpp Print.cpp HardwareSerial.cpp \
	HardwareSerial0.cpp SPI.cpp
AVR_OBJECTS := $(ARDUINO_PARTS:%=$(BUILD)/%.o) $(BUILD)/native-avr.o
VPATH := $(ARDUINO)/cores/arduino $(ARDUINO)/libraries/SPI/src

.PHONY: sketch host simulator clean FORCE
.SECONDARY:

sketch: $(BUILD)/ltc1665.hex $(BUILD)/shift-registers.hex
host: $(BUILD)/harness $(BUILD)/ltc1665.host $(BUILD)/shift-registers.host
simulator: $(BUILD)/avr

$(BUILD):
	mkdir -p $@

$(BUILD)/%.c.o: %.c | $(BUILD)
	avr-gcc $(AVR) -std=gnu11 -w -c $< -o $@

$(BUILD)/%.cpp.o: %.cpp | $(BUILD)
	$(AVR_CXX) -w -c $< -o $@

$(BUILD)/native-avr.o: $(CORE) $(HEADER) | $(BUILD)
	avr-gcc $(AVR) -std=c99 -pedantic $(STRICT) -c $< -o $@

# Always relinked, since CHIPS may have changed.
$(BUILD)/%.hex: $(SKETCH) $(AVR_OBJECTS) FORCE
	$(AVR_CXX) $(STRICT) $(VARIANT) -Wl,--gc-sections -x c++ $< -x none $(AVR_OBJECTS) -o $(@:.hex=.elf)
	avr-objcopy -O ihex -R .eeprom $(@:.hex=.elf) $@
	avr-size $(@:.hex=.elf)

$(BUILD)/native-host.o: $(CORE) $(HEADER) | $(BUILD)
	$(CC) -std=c99 -pedantic $(STRICT) $(SANITIZE) -c $< -o $@

$(BUILD)/harness: host/harness.c $(BUILD)/native-host.o
	$(CC) -std=c99 $(STRICT) $(SANITIZE) -Idmactl_native $^ -o $@

$(BUILD)/%.host: $(SKETCH) $(BUILD)/native-host.o FORCE
	$(CXX) $(STRICT) $(SANITIZE) $(VARIANT) -Ihost -x c++ $< -x none $(BUILD)/native-host.o -o $@

$(BUILD)/avr: host/avr.c | $(BUILD)
	$(CC) -O2 $(STRICT) $< -lsimavr -lelf -o $@

clean:
	rm -rf $(BUILD)
