// dmactl's native protocol on an Arduino, for a chain of LTC1665 DACs or 74HC595 shift registers.
// Wire MOSI to the first chip's data input, SCK to every clock, and LATCH_PIN to every CS/LD or
// RCLK. Output i is channel or bit (i mod 8) of chip (i div 8), counted from the Arduino.
#include <Arduino.h>
#include <SPI.h>

#include "native.h"

#ifndef SHIFT_REGISTERS
#define SHIFT_REGISTERS 0  // 0 for DACs, 1 for shift registers
#endif
#ifndef CHIPS
#define CHIPS 32
#endif
#define IDENTITY "dmactl native board 1"  // Give each of your boards its own.
#define LATCH_PIN 10
#define BAUD_RATE 115200
#define SPI_HZ 1000000

#define OUTPUTS (8 * CHIPS)
#define BITS (SHIFT_REGISTERS ? 1 : 8)

static void send_byte(uint8_t byte) { Serial.write(byte); }

// The farthest chip's data go first, and the latch's rising edge loads every chip.
static void apply(const uint8_t *pattern) {
#if SHIFT_REGISTERS
  digitalWrite(LATCH_PIN, LOW);
  for (int chip = CHIPS - 1; chip >= 0; chip--) SPI.transfer(pattern[chip]);
  digitalWrite(LATCH_PIN, HIGH);
#else
  // An LTC1665 loads one channel for each latch, so its eight change in quick succession.
  for (uint8_t channel = 0; channel < 8; channel++) {
    digitalWrite(LATCH_PIN, LOW);
    for (int chip = CHIPS - 1; chip >= 0; chip--)
      SPI.transfer16((uint16_t)(channel + 1) << 12 | (uint16_t)pattern[8 * chip + channel] << 4);
    digitalWrite(LATCH_PIN, HIGH);
  }
#endif
}

static uint8_t memory[NATIVE_MEMORY_BYTES(OUTPUTS, BITS)];
static const native_board board = {OUTPUTS, BITS, IDENTITY, memory, send_byte, apply};
static native_state state;

void setup() {
  digitalWrite(LATCH_PIN, HIGH);  // before pinMode, or the edge would latch whatever is there
  pinMode(LATCH_PIN, OUTPUT);
  SPI.begin();
  SPI.beginTransaction(SPISettings(SPI_HZ, MSBFIRST, SPI_MODE0));
  Serial.begin(BAUD_RATE);
  native_init(&state, &board);
}

void loop() {
  while (Serial.available()) native_receive(&state, (uint8_t)Serial.read());
}
