"""Reading each file of a folder at the table's frequency, without its background."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.frequency import FREQUENCY_TOLERANCE, gated_value_at
from dmactl_calibration.importing.halves import read_halves
from dmactl_calibration.importing.headings import canonical
from dmactl_calibration.importing.interpreter import Interpreter
from dmactl_calibration.importing.options import ImportOptions
from dmactl_calibration.importing.readings import Readings
from dmactl_calibration.importing.repeats import numbered
from dmactl_calibration.importing.touchstone import SUFFIX, SParameters, read_touchstone
from dmactl_calibration.importing.variables import selected, with_frequency
from dmactl_fileio.notices import listed
from dmactl_fileio.sheets import SheetError


class SweepReader:
    """Reads files that must be alike, and takes the background from each."""

    def __init__(
        self,
        options: ImportOptions,
        interpreter: Interpreter,
        at_hz: float,
        halves: dict[Path, Path],
    ) -> None:
        self._options, self._interpreter, self._at_hz = options, interpreter, at_hz
        self._halves = halves
        self._first: SParameters | None = None
        self._backgrounds: list[Readings] | None = None

    def at_frequency(self, path: Path) -> Readings:
        sweep, options = self._read(path), self._options
        if self._backgrounds is None:
            self._backgrounds = [self._read(Path(each)) for each in options.background]
        if not sweep.response.any():
            trace = self._interpreter.choice.trace or "the response"
            raise TableError(
                f"{path}: {trace} is zero at every frequency, so it was not measured; choose "
                "another with --parameter"
            )
        if self._backgrounds or options.gate_s:
            if set(sweep.settings) != {"frequency_hz"}:
                raise TableError(f"{path}: a background or a gate needs one sweep in each file")
            sweep = replace(sweep, response=sweep.response - _mean(self._backgrounds, sweep))
        if options.gate_s:
            swept_hz = sweep.settings["frequency_hz"]
            value = gated_value_at(swept_hz, sweep.response, self._at_hz, options.gate_s, str(path))
            return replace(sweep.take(np.arange(1)), response=np.array([value]), settings={})
        return sweep.at_frequency(self._at_hz) if "frequency_hz" in sweep.settings else sweep

    def _read(self, path: Path) -> Readings:
        if SUFFIX.fullmatch(path.suffix):
            return self._read_touchstone(path)
        interpreter, options = self._interpreter, self._options
        try:
            blocks, kind = read_halves(
                path,
                self._halves.get(path),
                interpreter.vocabulary,
                options.worksheet,
                is_sweep=True,
            )
        except SheetError as error:
            raise TableError(f"{error}. If this file is no sweep, move it away") from None
        interpreter.say("", f"Each is {kind}")
        sweep = selected(interpreter.readings(path, blocks), options, strict=False)
        sweep = with_frequency(sweep, options, is_sweep=True, quietly=True)
        if not sweep.settings and len(sweep.response) > 1:
            raise TableError(
                f"{sweep.header}: no column gives the frequency; say which does, with --column "
                "HEADING=frequency_hz. If this file holds all the states, give it alone"
            )
        sweep = numbered(sweep, interpreter.vocabulary, False, options.average)
        varying = sweep.varying()
        if ignored := [heading for heading in varying if heading in sweep.unknown]:
            interpreter.say(sweep.header, f"ignored {listed(ignored)}")
        steady = {name: texts for name, texts in sweep.variables.items() if name not in varying}
        return replace(sweep, variables=steady)

    def _read_touchstone(self, path: Path) -> Readings:
        sweep = read_touchstone(path)
        first = self._first = self._first or sweep
        if sweep.ports != first.ports:
            raise TableError(f"{path}: has {sweep.ports} ports, but {first.path} has {first.ports}")
        if not np.allclose(sweep.reference_ohm, first.reference_ohm, rtol=1e-3):
            raise TableError(
                f"{path}: its reference impedance differs from that of {first.path}; save all "
                "files with the same one"
            )
        parameter = self._options.parameter or ("S11" if sweep.ports == 1 else "S21")
        trace = sweep.trace(parameter)
        self._interpreter.choice.trace = canonical(parameter)
        self._interpreter.say("", f"Parameter: {canonical(parameter)} of Touchstone files")
        variables = {
            name: np.broadcast_to(np.array(value, dtype=object), len(trace))
            for name, value in sweep.parameters.items()
        }
        settings = {"frequency_hz": sweep.frequency_hz}
        return Readings(path, trace, settings, lambda _: str(path), variables)


def _mean(backgrounds: Sequence[Readings], sweep: Readings) -> np.typing.NDArray[np.complex128]:
    swept_hz = sweep.settings["frequency_hz"]
    for background in backgrounds:
        own_hz = background.settings.get("frequency_hz", np.empty(0))
        if own_hz.shape != swept_hz.shape or not np.allclose(
            own_hz, swept_hz, rtol=FREQUENCY_TOLERANCE, atol=0
        ):
            raise TableError(
                f"{background.source}: a background needs the same frequencies as {sweep.source}"
            )
    return np.asarray(sum((each.response / len(backgrounds) for each in backgrounds), 0.0))
