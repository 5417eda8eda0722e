// See Arduino.h in this folder.
#pragma once

enum { MSBFIRST, SPI_MODE0 };

struct SPISettings {
  SPISettings(long, int, int) {}
};

static struct {
  void begin() {}
  void beginTransaction(SPISettings) {}
  void transfer(uint8_t byte) { fprintf(stderr, "%02x", byte); }
  void transfer16(uint16_t word) { fprintf(stderr, "%04x", word); }
} SPI;
