/* The board's side of dmactl's native protocol (docs/native-protocol.md).
 * C99, with no allocation, no timer and no interrupt: feed it bytes, and it calls you back. */
#ifndef DMACTL_NATIVE_H
#define DMACTL_NATIVE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define NATIVE_LONGEST_IDENTITY 48

#define NATIVE_PATTERN_BYTES(outputs, bits) \
    ((bits) == 1 ? ((size_t)(outputs) + 7) / 8 : (size_t)(outputs) * ((bits) > 8 ? 2 : 1))
/* Room for a header, a CRC, and a pattern or an identity. */
#define NATIVE_FRAME_BYTES(outputs, bits) \
    (NATIVE_PATTERN_BYTES(outputs, bits) + NATIVE_LONGEST_IDENTITY + 9)
#define NATIVE_MEMORY_BYTES(outputs, bits) \
    (2 * NATIVE_PATTERN_BYTES(outputs, bits) + NATIVE_FRAME_BYTES(outputs, bits))

typedef struct {
    uint16_t outputs;
    uint8_t bits;         /* 1 to 16 */
    const char *identity; /* ASCII; give each of your boards its own */
    uint8_t *memory;      /* NATIVE_MEMORY_BYTES(outputs, bits) long */
    void (*send)(uint8_t byte);
    /* Drive every output, and return once that is done: the host is told next. */
    void (*apply)(const uint8_t *pattern);
} native_board;

/* Private to native.c. */
typedef struct {
    const native_board *board;
    uint8_t *live, *staged, *frame;
    size_t length;
    uint8_t run_left;
    bool zero_due, overflowed, has_live, has_staged;
} native_state;

/* Call once at boot. It moves no output. */
void native_init(native_state *state, const native_board *board);
/* Call with each byte from the host. */
void native_receive(native_state *state, uint8_t byte);
/* One output's code, in the pattern that `apply` was given. */
uint16_t native_code(const native_board *board, const uint8_t *pattern, uint16_t output);

#ifdef __cplusplus
}
#endif
#endif
