// An AVR program under simavr, for the tests: avr FILE.elf MCU LATCH_PORT_ADDRESS LATCH_BIT.
// Each request on stdin is three 32-bit numbers (reset first?, microseconds to run afterwards,
// length) and that many bytes for the UART. Each answer is a 32-bit length, then pairs of bytes:
// 'U' and a byte from the UART, 'S' and a byte from the SPI, or 'L' for the latch's rising edge.
#include <simavr/avr_spi.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define CLOCK_HZ 16000000

static avr_t *avr;
static uint8_t events[1 << 20];
static uint32_t event_bytes;
static int latch_port, latch_mask, latch_is_high = 1, uart_is_full;

static void record(uint8_t kind, uint8_t value) {
  if (event_bytes == sizeof events) exit(2);
  events[event_bytes++] = kind;
  events[event_bytes++] = value;
}

static void on_byte(avr_irq_t *irq, uint32_t value, void *kind) {
  (void)irq;
  record(*(const char *)kind, (uint8_t)value);
}

static void on_flow(avr_irq_t *irq, uint32_t value, void *is_full) {
  (void)irq;
  if (value) uart_is_full = is_full != NULL;
}

// A pin that is not an output is taken to be pulled high. DDRx lies just below PORTx.
static void run_for(avr_cycle_count_t cycles) {
  for (avr_cycle_count_t end = avr->cycle + cycles; avr->cycle < end;) {
    int state = avr_run(avr);
    if (state == cpu_Done || state == cpu_Crashed) exit(3);
    int is_high = (~avr->data[latch_port - 1] | avr->data[latch_port]) & latch_mask;
    if (is_high && !latch_is_high) record('L', 0);
    latch_is_high = is_high;
  }
}

static avr_irq_t *uart(int which) { return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), which); }

int main(int argc, char **argv) {
  static elf_firmware_t firmware;
  FILE *answers = fdopen(dup(STDOUT_FILENO), "w");
  dup2(STDERR_FILENO, STDOUT_FILENO);  // simavr prints on stdout
  if (argc != 5 || elf_read_firmware(argv[1], &firmware)) return 1;
  if (!(avr = avr_make_mcu_by_name(argv[2]))) return 1;
  latch_port = (int)strtol(argv[3], NULL, 0);
  latch_mask = 1 << atoi(argv[4]);
  avr_init(avr);
  firmware.frequency = CLOCK_HZ;
  avr_load_firmware(avr, &firmware);
  uint32_t flags = 0;  // neither echo the UART on the console nor sleep while it is polled
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
  avr_irq_register_notify(uart(UART_IRQ_OUTPUT), on_byte, "U");
  avr_irq_register_notify(uart(UART_IRQ_OUT_XOFF), on_flow, "full");
  avr_irq_register_notify(uart(UART_IRQ_OUT_XON), on_flow, NULL);
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_SPI_GETIRQ(0), SPI_IRQ_OUTPUT), on_byte, "S");

  for (uint32_t request[3]; fread(request, sizeof request, 1, stdin); event_bytes = 0) {
    if (request[0]) avr_reset(avr);
    for (uint32_t sent = 0; sent < request[2]; sent++) {  // simavr paces them at the baud rate
      while (uart_is_full) run_for(100);
      avr_raise_irq(uart(UART_IRQ_INPUT), (uint8_t)getchar());
    }
    run_for((avr_cycle_count_t)request[1] * (CLOCK_HZ / 1000000));
    fwrite(&event_bytes, sizeof event_bytes, 1, answers);
    fwrite(events, 1, event_bytes, answers);
    fflush(answers);
  }
  return 0;
}
