"""Any board that takes a whole pattern in one message, described in the configuration."""

import time

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.boards.base import Board, Values, unexpected
from dmactl_drivers.boards.template_codes import message, raw, spell, unspell
from dmactl_drivers.boards.template_settings import TemplateSettings
from dmactl_drivers.errors import ProtocolError
from dmactl_drivers.links.base import QUIET_S, Link

_LINE_ENDS = b"\r\n"


class Template(Board[TemplateSettings]):
    Settings = TemplateSettings

    def __init__(self, settings: TemplateSettings, link: Link) -> None:
        super().__init__(settings, link)
        self.acknowledges = bool(settings.reply or settings.read_query)
        self._may_answer_until: float | None = None

    def identify(self) -> str:
        time.sleep(max(0.0, self.link.opened_at + self.settings.start_s - time.monotonic()))
        self.link.drain(QUIET_S)
        if self.settings.read_query:
            self.read_back(np.ones(self.settings.outputs, dtype=bool))
        if not self.settings.identity_query:
            asked = "answers read_query" if self.settings.read_query else "was not asked anything"
            return f"a board with no identity_query, which {asked}"
        self.link.write(raw(self.settings.identity_query))
        return self.link.read_line() or self.link.read_line()  # The first may end its read-back.

    @classmethod
    def line_end_for(cls, settings: TemplateSettings) -> bytes:
        return b"\r" if settings.identity_query.endswith("\r") else b"\n"

    def write(self, values: Values) -> None:
        prefixes = self.settings.bank_prefixes or [self.settings.prefix]
        banks = values.astype(np.int64).reshape(len(prefixes), -1)
        for prefix, codes in zip(prefixes, banks, strict=True):
            self.link.write(message(self.settings, prefix, codes))
            self._expect(self.settings.reply, "a pattern")
        if not self.acknowledges:
            self.link.wait_until_sent()
            self._may_answer_until = time.monotonic() + self.settings.timeout_s
        self.verify(values)

    def verify(self, values: Values) -> None:
        if self.settings.read_query:
            super().verify(values)
        elif self._may_answer_until is not None:
            self.link.read_pending()  # an answer that the template does not describe
            if time.monotonic() > self._may_answer_until:
                self._may_answer_until = None
        elif unasked := self.link.read_pending().strip(_LINE_ENDS):
            raise ProtocolError(f"it sent {unasked[:40]!r} unasked, so it may have restarted")

    def read_back(self, wanted: NDArray[np.bool_]) -> Values | None:
        settings = self.settings
        if not settings.read_query:
            return None
        self.link.write(raw(settings.read_query))
        spelt = self._expect(settings.read_prefix, "read_query", more=True)
        shortest = len(spell(settings, np.zeros(settings.outputs, dtype=np.int64)))
        wait_s = settings.timeout_s + self.link.transfer_time_s(5 * shortest)
        spelt += self.link.read_exactly(shortest - len(spelt), wait_s)
        if end := raw(settings.read_end):
            spelt += self.link.read_until(end, wait_s).removesuffix(end)
        try:
            return unspell(settings, spelt.rstrip(b"\r") if self._is_text else spelt).astype(float)
        except ValueError:
            raise unexpected("read_query", spelt) from None

    @property
    def _is_text(self) -> bool:
        return self.settings.encoding != "bytes"

    def _expect(self, text: str, question: str, more: bool = False) -> bytes:
        """Read `text`, and fail at its first wrong byte, since a refusal may be shorter.

        A line end that the template left off the last answer is passed over. If `more` is to
        come, that can take reading one byte of it, which is returned.
        """
        wanted, heard = raw(text), b""
        skips = wanted[0] not in _LINE_ENDS if wanted else more and self._is_text
        for _ in range(len(_LINE_ENDS) + 1 if skips else 0):
            if (heard := self.link.read_exactly(1)) not in _LINE_ENDS:
                break
        if not wanted:
            return heard
        while heard != wanted:
            if not wanted.startswith(heard):
                raise unexpected(question, heard + self.link.read_pending(QUIET_S))
            heard += self.link.read_exactly(1)
        return b""
