// Just enough of Arduino to run the sketch on the host, for tests. The serial port is standard
// input and output. Standard error gets a line for each latch: the bytes shifted out, in hex.
#pragma once
#include <cstdint>
#include <cstdio>

enum { LOW, HIGH, OUTPUT };

static struct {
  void begin(long) {}
  bool available() { return ungetc(getchar(), stdin) != EOF; }
  int read() { return getchar(); }
  void write(uint8_t byte) { putchar(byte); }
} Serial;

inline void pinMode(int, int) {}

inline void digitalWrite(int, int level) {
  static int before = HIGH;
  if (before == LOW && level == HIGH) fputs("\n", stderr);
  before = level;
}

void setup();
void loop();

int main() {
  setup();
  loop();
}
