"""An RF switch between one of the analyser's ports and the antenna's feeds."""

from collections.abc import Sequence

from dmactl_simulator.emulators.analysers.bench import Bench
from dmactl_simulator.emulators.analysers.instrument import Instrument, Reply


class SwitchEmulator(Instrument):
    """Switches have no common command set, so it is told the command that selects each feed."""

    identity = "dmactl,Emulated switch,0,1"

    def __init__(
        self, bench: Bench, port: int, commands: Sequence[str], reply: str | None = None
    ) -> None:
        super().__init__({})
        self._bench, self._port, self._reply = bench, port, reply
        self._feeds = {command.upper(): feed for feed, command in enumerate(commands)}

    def answer(self, line: str) -> Reply:
        if line.upper() in self._feeds:
            self._bench.feeds[self._port] = self._feeds[line.upper()]
            return self._reply
        return super().answer(line) if self._reply is None else "ERROR"
