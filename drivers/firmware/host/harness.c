/* Runs the core on the host, for tests: harness OUTPUTS BITS.
 * In: a 32-bit count and that many bytes, or a count of 0 for a power cut.
 * Out, for each: a 32-bit count and the bytes sent, then each output as a 16-bit number. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "native.h"

static native_board board;
static uint16_t *pins;
static uint8_t sent[1 << 22];
static uint32_t sent_count;

static void send_byte(uint8_t byte) { sent[sent_count++] = byte; }

static void apply(const uint8_t *pattern) {
    for (uint16_t output = 0; output < board.outputs; output++)
        pins[output] = native_code(&board, pattern, output);
}

int main(int argc, char **argv) {
    native_state state;
    uint32_t count;
    if (argc != 3) return 2;
    const uint16_t outputs = (uint16_t)atoi(argv[1]);
    const uint8_t bits = (uint8_t)atoi(argv[2]);
    /* Exactly as much as the header asks for, so that the sanitizer sees any overrun. */
    uint8_t *memory = malloc(NATIVE_MEMORY_BYTES(outputs, bits));
    board = (native_board){outputs, bits, "reference firmware on the host", memory, send_byte, apply};
    pins = calloc(outputs, sizeof *pins);
    native_init(&state, &board);
    while (fread(&count, sizeof count, 1, stdin) == 1) {
        sent_count = 0;
        if (count == 0) {
            memset(pins, 0, outputs * sizeof *pins);
            native_init(&state, &board);
        }
        while (count--) native_receive(&state, (uint8_t)getchar());
        fwrite(&sent_count, sizeof sent_count, 1, stdout);
        fwrite(sent, 1, sent_count, stdout);
        fwrite(pins, sizeof *pins, outputs, stdout);
        fflush(stdout);
    }
    free(pins);
    free(memory);
    return 0;
}
