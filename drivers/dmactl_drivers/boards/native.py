"""dmactl's own protocol: checked frames, stage then commit. See docs/native-protocol.md."""

import random
import struct
import time
import zlib

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dmactl_drivers.boards.base import Board, DacSettings, Values, unexpected
from dmactl_drivers.boards.native_frames import (
    DELIMITER,
    VERSION,
    Command,
    Frame,
    Status,
    decode,
    encode,
)
from dmactl_drivers.errors import DriverError, LinkTimeoutError, MismatchError, ProtocolError
from dmactl_drivers.links import Link

ATTEMPTS = 4
Request = tuple[Command, bytes]


class NativeSettings(DacSettings):
    """`outputs` and `bits` must be what the board says that it has."""

    outputs: int = Field(ge=1, le=32000, description="How many outputs it has.")
    bits: int = Field(8, ge=1, le=16, description="Bits in one output's code.")
    timeout_s: float = Field(
        0.5, gt=0, le=600, description="Longest wait for one answer; a frame is sent four times."
    )

    @property
    def is_binary(self) -> bool:
        return True

    @property
    def output_count(self) -> int:
        return self.outputs

    @property
    def levels(self) -> int:
        return 1 << self.bits


class Native(Board[NativeSettings]):
    Settings = NativeSettings

    def __init__(self, settings: NativeSettings, link: Link) -> None:
        super().__init__(settings, link)
        # A random start keeps answers meant for an earlier connection from matching.
        self._sequence = random.getrandbits(16)
        self._code_type = np.dtype("<u2" if settings.bits > 8 else "u1")
        self._pattern_bytes = len(self._pack(np.zeros(settings.outputs)))
        self._committed: Values | None = None
        self._staged: Values | None = None

    def identify(self) -> str:
        reply = self._ask(Command.IDENTIFY)
        if reply.kind != Status.OK or len(reply.payload) < 3:
            raise unexpected("IDENTIFY", reply.payload)
        outputs, bits = struct.unpack_from("<HB", reply.payload)
        if (outputs, bits) != (self.settings.outputs, self.settings.bits):
            raise MismatchError(
                f"it has outputs = {outputs} and bits = {bits}; correct the configuration, or "
                "the address if this is another board"
            )
        return reply.payload[3:].decode("ascii", "replace")

    def stage(self, values: Values) -> None:
        self._staged = None
        self._deliver(values, [])
        self._staged = values

    def write(self, values: Values) -> None:
        self._deliver(values, [(Command.COMMIT, self._digest(values))])
        self._committed, self._staged = values, None

    def read_back(self, wanted: NDArray[np.bool_]) -> Values | None:
        reply = self._ask(Command.READ, self._pattern_bytes)
        if reply.kind == Status.NO_PATTERN:
            return None
        if reply.kind != Status.OK or len(reply.payload) != self._pattern_bytes:
            raise unexpected("READ", reply.payload)
        codes = np.frombuffer(reply.payload, self._code_type)
        if self.settings.bits == 1:
            codes = np.unpackbits(codes, count=self.settings.outputs, bitorder="little")
        return codes.astype(np.float64)

    def verify(self, values: Values) -> None:
        reply = self._ask(Command.DIGEST)
        if reply.kind == Status.NO_PATTERN:
            raise ProtocolError("it has restarted")
        if reply.payload != self._digest(values):
            raise ProtocolError("it holds a pattern that it was not sent")

    def _deliver(self, values: Values, then: list[Request]) -> None:
        """Stage, unless that is done, and send `then` without waiting in between.

        That is safe because a commit names its pattern by digest: after a lost frame, a wrong
        base for the changes or a restart, the board refuses it and we send everything again.
        """
        staging = [] if values is self._staged else [self._staging(values, self._committed)]
        failure: DriverError
        for _ in range(ATTEMPTS):
            try:
                reply = self._exchange(staging + then)
                if reply.kind == Status.OK:
                    return
                failure = ProtocolError(f"it refused the pattern ({_status_name(reply.kind)})")
            except LinkTimeoutError as error:
                failure = error
            staging = [self._staging(values, None)]
        raise failure

    def _staging(self, values: Values, base: Values | None) -> Request:
        if base is not None:
            changed = np.flatnonzero(values != base)
            changes = np.empty(len(changed), [("output", "<u2"), ("code", self._code_type)])
            if changes.nbytes < self._pattern_bytes:
                changes["output"], changes["code"] = changed, values[changed]
                return Command.STAGE_CHANGES, changes.tobytes()
        return Command.STAGE_ALL, self._pack(values)

    def _pack(self, values: Values) -> bytes:
        codes = values.astype(self._code_type)
        if self.settings.bits == 1:
            codes = np.packbits(codes, bitorder="little")
        return codes.tobytes()

    def _digest(self, values: Values) -> bytes:
        return zlib.crc32(self._pack(values)).to_bytes(4, "little")

    def _ask(self, command: Command, reply_bytes: int = 0) -> Frame:
        for _ in range(ATTEMPTS - 1):
            try:
                return self._exchange([(command, b"")], reply_bytes)
            except LinkTimeoutError:
                continue
        return self._exchange([(command, b"")], reply_bytes)

    def _exchange(self, requests: list[Request], reply_bytes: int = 0) -> Frame:
        """Send the requests together, and return the answer to the last."""
        data = b""
        for command, payload in requests:
            self._sequence = (self._sequence + 1) % 2**16
            data += encode(Frame(self._sequence, command, payload))
        self.link.write(data)
        wait_s = self.settings.timeout_s + self.link.transfer_time_s(len(data) + reply_bytes)
        deadline = time.monotonic() + wait_s
        while True:
            reply = decode(self.link.read_until(DELIMITER, deadline - time.monotonic())[:-1])
            # Damaged frames, late answers and echoes of our own requests are passed over.
            if reply and reply.sequence == self._sequence and reply.kind >= Status.OK:
                if reply.version != VERSION:
                    raise MismatchError(
                        f"it speaks version {reply.version} of the protocol, not {VERSION}"
                    )
                return reply
            if time.monotonic() > deadline + wait_s:
                raise LinkTimeoutError(f"only noise came from {self.settings.address}")


def _status_name(kind: int) -> str:
    return next((status.name for status in Status if status == kind), f"status {kind:#x}")
