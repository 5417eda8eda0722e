"""A board that speaks the native protocol, written from docs/native-protocol.md."""

import binascii

from dmactl_simulator.emulators.boards.base import BoardEmulator

OK, BAD_VERSION, BAD_COMMAND, BAD_LENGTH, OUT_OF_RANGE, NO_PATTERN, MISMATCH = range(0x80, 0x87)
Reply = tuple[int, bytes]


class NativeEmulator(BoardEmulator):
    def power_on(self) -> None:
        self._bits: int = self.keys["bits"]
        self._width = 1 if self._bits <= 8 else 2
        self._heard = b""
        self._live: list[int] | None = None
        self._staged: list[int] | None = None

    def receive(self, data: bytes) -> bytes:
        *frames, self._heard = (self._heard + data).split(b"\x00")
        return b"".join(self._answer(_unstuff(frame)) for frame in frames)

    def _answer(self, body: bytes) -> bytes:
        if len(body) < 6 or body != _with_crc(body[:-2]) or body[3] >= OK:
            return b""
        status, payload = self._obey(body[3], body[4:-2]) if body[0] == 1 else (BAD_VERSION, b"")
        return _stuff(_with_crc(b"\x01" + body[1:3] + bytes([status]) + payload))

    def _obey(self, command: int, payload: bytes) -> Reply:
        if command in (2, 3):
            self._staged = None
            return (self._stage_all if command == 2 else self._stage_changes)(payload), b""
        if command not in (1, 4, 5, 6):
            return BAD_COMMAND, b""
        if len(payload) != (4 if command == 4 else 0):
            return BAD_LENGTH, b""
        if command == 1:
            size = len(self.outputs).to_bytes(2, "little") + bytes([self._bits])
            return OK, size + b"emulated native board %d" % self.serial_number
        if command == 4:
            return self._commit(payload), b""
        if self._live is None:
            return NO_PATTERN, b""
        return OK, self._packed(self._live) if command == 5 else self._digest(self._live)

    def _stage_all(self, payload: bytes) -> int:
        count = len(self.outputs)
        if len(payload) != len(self._packed([0] * count)):
            return BAD_LENGTH
        if self._bits == 1:
            codes = [byte >> bit & 1 for byte in payload for bit in range(8)]
        else:
            codes = [_number(chunk) for chunk in _chunks(payload, self._width)]
        if max(codes) >> self._bits or any(codes[count:]):
            return OUT_OF_RANGE
        self._staged = codes[:count]
        return OK

    def _stage_changes(self, payload: bytes) -> int:
        if len(payload) % (2 + self._width):
            return BAD_LENGTH
        if self._live is None:
            return NO_PATTERN
        codes = list(self._live)
        for change in _chunks(payload, 2 + self._width):
            output, code = _number(change[:2]), _number(change[2:])
            if output >= len(codes) or code >> self._bits:
                return OUT_OF_RANGE
            codes[output] = code
        self._staged = codes
        return OK

    def _commit(self, digest: bytes) -> int:
        if self._staged is None:
            return NO_PATTERN
        if digest != self._digest(self._staged):
            return MISMATCH
        self._live = self._staged
        self.drive(self._live)
        return OK

    def _packed(self, codes: list[int]) -> bytes:
        if self._bits == 1:
            whole = sum(code << output for output, code in enumerate(codes))
            return whole.to_bytes((len(codes) + 7) // 8, "little")
        return b"".join(code.to_bytes(self._width, "little") for code in codes)

    def _digest(self, codes: list[int]) -> bytes:
        return binascii.crc32(self._packed(codes)).to_bytes(4, "little")


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _chunks(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


def _with_crc(body: bytes) -> bytes:
    return body + binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "little")


def _stuff(body: bytes) -> bytes:
    blocks = [bytearray()]
    for byte in body:
        if byte:
            blocks[-1].append(byte)
        if not byte or len(blocks[-1]) == 254:
            blocks.append(bytearray())
    return b"\x00" + b"".join(bytes([len(block) + 1]) + block for block in blocks) + b"\x00"


def _unstuff(frame: bytes) -> bytes:
    body = b""
    while frame:
        size = frame[0]
        if size > len(frame):
            return b""
        body, frame = body + frame[1:size], frame[size:]
        if frame and size < 255:
            body += b"\x00"
    return body
