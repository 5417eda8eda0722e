"""The Open Source RIS, firmware 1.1, byte by byte as its receiver works."""

import string

from dmactl_simulator.emulators.boards.base import BoardEmulator

_STORED = {"!": string.ascii_uppercase + string.digits + "-=", "?": string.ascii_uppercase}
_BUFFER_BYTES = 128


class RisEmulator(BoardEmulator):
    def power_on(self) -> None:
        self._message = ""

    def reboot(self) -> bytes:
        super().reboot()
        return (
            f"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.: {self.serial_number:3}\n"
            "Row count: 16\nColumn count: 16\n\n#READY!\n"
        ).encode()

    def receive(self, data: bytes) -> bytes:
        for char in data.upper().decode("latin-1"):
            message, self._message = self._message, ""
            if not message:
                self._message = char if char in _STORED else ""
            elif char == "\n":
                if reply := self._execute(message):
                    return reply  # Whatever was sent on its heels is lost.
            elif char in _STORED[message[0]] and len(message) <= _BUFFER_BYTES:
                self._message = message + char
        return b""

    def _execute(self, message: str) -> bytes:
        digits = message[3:]
        if message[:3] == "!0X" and len(digits) == 64 and set(digits) <= set(string.hexdigits):
            self.drive([int(bit) for bit in f"{int(digits, 16):0256b}"])
            return b"#OK\n"
        if message == "?PATTERN":
            return b"#0X%064X\n" % int("".join(f"{bit:.0f}" for bit in self.outputs), 2)
        if message == "?SERIALNO":
            return b"#SerNo: %3d\n" % self.serial_number
        if message == "?VEXT":
            return b"#09.14 V\n"
        return self.reboot() if message == "!RESET" else b""
