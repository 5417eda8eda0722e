#include "native.h"

#include <string.h>

enum { VERSION = 1, KIND_AT = 3, HEADER_BYTES = 4, CRC_BYTES = 2, LONGEST_RUN = 254 };
enum { IDENTIFY = 1, STAGE_ALL, STAGE_CHANGES, COMMIT, READ, DIGEST };
enum { OK = 0x80, BAD_VERSION, BAD_COMMAND, BAD_LENGTH, OUT_OF_RANGE, NO_PATTERN, MISMATCH };

static size_t pattern_bytes(const native_board *board) {
    return NATIVE_PATTERN_BYTES(board->outputs, board->bits);
}

static uint16_t get16(const uint8_t *at) { return (uint16_t)(at[0] | (uint16_t)at[1] << 8); }

static void put16(uint8_t *at, uint16_t value) {
    at[0] = (uint8_t)value;
    at[1] = (uint8_t)(value >> 8);
}

static uint16_t crc16(const uint8_t *data, size_t length) {
    uint16_t crc = 0xFFFF;
    while (length--) {
        crc ^= (uint16_t)((uint16_t)*data++ << 8);
        for (uint8_t bit = 0; bit < 8; bit++)
            crc = (uint16_t)(crc & 0x8000 ? (crc << 1) ^ 0x1021 : crc << 1);
    }
    return crc;
}

static void put_digest(uint8_t *at, const uint8_t *data, size_t length) {
    uint32_t crc = 0xFFFFFFFF;
    while (length--) {
        crc ^= *data++;
        for (uint8_t bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >> 1) ^ 0xEDB88320 : crc >> 1;
    }
    put16(at, (uint16_t)~crc);
    put16(at + 2, (uint16_t)(~crc >> 16));
}

uint16_t native_code(const native_board *board, const uint8_t *pattern, uint16_t output) {
    if (board->bits == 1) return pattern[output / 8] >> (output % 8) & 1;
    return board->bits > 8 ? get16(pattern + 2 * (size_t)output) : pattern[output];
}

static void set_code(const native_board *board, uint8_t *pattern, uint16_t output, uint16_t code) {
    if (board->bits == 1) {
        uint8_t mask = (uint8_t)(1 << (output % 8));
        pattern[output / 8] = (uint8_t)((pattern[output / 8] & ~mask) | (code ? mask : 0));
    } else if (board->bits > 8) {
        put16(pattern + 2 * (size_t)output, code);
    } else {
        pattern[output] = (uint8_t)code;
    }
}

static bool fits(const native_board *board, uint16_t code) {
    return (uint32_t)code >> board->bits == 0;
}

static uint8_t stage_all(native_state *state, const uint8_t *payload, size_t length) {
    const native_board *board = state->board;
    if (length != pattern_bytes(board)) return BAD_LENGTH;
    if (board->bits == 1 && board->outputs % 8 && payload[length - 1] >> (board->outputs % 8))
        return OUT_OF_RANGE;
    for (uint16_t output = 0; output < board->outputs; output++)
        if (!fits(board, native_code(board, payload, output))) return OUT_OF_RANGE;
    memcpy(state->staged, payload, length);
    return OK;
}

static uint8_t stage_changes(native_state *state, const uint8_t *payload, size_t length) {
    const native_board *board = state->board;
    const size_t change_bytes = board->bits > 8 ? 4 : 3;
    if (length % change_bytes) return BAD_LENGTH;
    if (!state->has_live) return NO_PATTERN;
    memcpy(state->staged, state->live, pattern_bytes(board));
    for (const uint8_t *change = payload; change < payload + length; change += change_bytes) {
        uint16_t output = get16(change);
        uint16_t code = board->bits > 8 ? get16(change + 2) : change[2];
        if (output >= board->outputs || !fits(board, code)) return OUT_OF_RANGE;
        set_code(board, state->staged, output, code);
    }
    return OK;
}

static uint8_t commit(native_state *state, const uint8_t *payload, size_t length) {
    uint8_t digest[4];
    if (length != sizeof digest) return BAD_LENGTH;
    if (!state->has_staged) return NO_PATTERN;
    put_digest(digest, state->staged, pattern_bytes(state->board));
    if (memcmp(digest, payload, sizeof digest) != 0) return MISMATCH;
    memcpy(state->live, state->staged, pattern_bytes(state->board));
    state->has_live = true;
    state->board->apply(state->live);
    return OK;
}

static size_t put_identity(const native_board *board, uint8_t *payload) {
    size_t length = strlen(board->identity);
    if (length > NATIVE_LONGEST_IDENTITY) length = NATIVE_LONGEST_IDENTITY;
    put16(payload, board->outputs);
    payload[2] = board->bits;
    memcpy(payload + 3, board->identity, length);
    return 3 + length;
}

/* The reply's payload takes the place of the request's. */
static uint8_t obey(native_state *state, size_t length, size_t *reply_length) {
    const uint8_t command = state->frame[KIND_AT];
    uint8_t *payload = state->frame + HEADER_BYTES;
    if (state->frame[0] != VERSION) return BAD_VERSION;
    if (command < IDENTIFY || command > DIGEST) return BAD_COMMAND;
    if (command == COMMIT) return commit(state, payload, length);
    if (command == STAGE_ALL || command == STAGE_CHANGES) {
        uint8_t status = (command == STAGE_ALL ? stage_all : stage_changes)(state, payload, length);
        state->has_staged = status == OK;
        return status;
    }
    if (length) return BAD_LENGTH;
    if (command == IDENTIFY) {
        *reply_length = put_identity(state->board, payload);
    } else if (!state->has_live) {
        return NO_PATTERN;
    } else if (command == READ) {
        *reply_length = pattern_bytes(state->board);
        memcpy(payload, state->live, *reply_length);
    } else {
        *reply_length = 4;
        put_digest(payload, state->live, pattern_bytes(state->board));
    }
    return OK;
}

static void send_stuffed(const native_board *board, const uint8_t *body, size_t length) {
    size_t at = 0;
    board->send(0);
    for (;;) {
        uint8_t run = 0;
        while (at + run < length && body[at + run] && run < LONGEST_RUN) run++;
        board->send((uint8_t)(run + 1));
        for (uint8_t each = 0; each < run; each++) board->send(body[at++]);
        if (at == length) break;
        if (run < LONGEST_RUN) at++; /* the zero that this run stands for */
    }
    board->send(0);
}

static void end_frame(native_state *state) {
    uint8_t *frame = state->frame;
    size_t reply_length = 0;
    if (state->overflowed || state->run_left || state->length < HEADER_BYTES + CRC_BYTES) return;
    const size_t checked = state->length - CRC_BYTES;
    if (crc16(frame, checked) != get16(frame + checked) || frame[KIND_AT] >= OK) return;
    frame[KIND_AT] = obey(state, checked - HEADER_BYTES, &reply_length);
    frame[0] = VERSION;
    reply_length += HEADER_BYTES;
    put16(frame + reply_length, crc16(frame, reply_length));
    send_stuffed(state->board, frame, reply_length + CRC_BYTES);
}

static void keep(native_state *state, uint8_t byte) {
    if (state->length < NATIVE_FRAME_BYTES(state->board->outputs, state->board->bits))
        state->frame[state->length++] = byte;
    else
        state->overflowed = true;
}

void native_receive(native_state *state, uint8_t byte) {
    if (byte == 0) {
        end_frame(state);
        state->length = state->run_left = 0;
        state->zero_due = state->overflowed = false;
    } else if (state->run_left) {
        keep(state, byte);
        state->run_left--;
    } else {
        if (state->zero_due) keep(state, 0);
        state->run_left = (uint8_t)(byte - 1);
        state->zero_due = state->run_left < LONGEST_RUN;
    }
}

void native_init(native_state *state, const native_board *board) {
    memset(state, 0, sizeof *state);
    state->board = board;
    state->live = board->memory;
    state->staged = state->live + pattern_bytes(board);
    state->frame = state->staged + pattern_bytes(board);
}
