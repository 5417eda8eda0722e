"""The client's calls for stored beams. Files are read and written on the client's machine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmactl.client.patterns import with_complex_precoders
from dmactl.client.receivers import OnProgress, ReceiverCalls
from dmactl.errors import InvalidError, LimitError, StaleError
from dmactl.model.beam import PREDICTIONS, Beam
from dmactl.model.schema import Reals
from dmactl.model.users import is_whole
from dmactl.solution import Solution
from dmactl_fileio.notices import warn

_MOST_NAMES = 10_000
Names = str | Sequence[str]
Summaries = list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Sweep:
    """The beam with the most gain and the `users` it was made for, and what each beam gave."""

    best: str
    users: list[dict[str, Any]]
    contrast_db: float
    names: list[str]
    power_dbm: Reals
    gain_db: Reals

    @classmethod
    def _from_reply(cls, reply: Mapping[str, Any]) -> "Sweep":
        keys = {**reply, **{name: np.array(reply[name]) for name in ("power_dbm", "gain_db")}}
        return cls(**{name: keys[name] for name in cls.__dataclass_fields__})


class BeamCalls(ReceiverCalls):
    """Among `names`, one that ends in `/` selects a group. Ctrl-C cancels a job."""

    def save_beam(self, name: str, solution: Solution | None = None, **options: Any) -> None:
        """Store this solution, or `states` and `precoders`, or else the solution last applied."""
        if solution is None:
            self._control("beams.save", name=name, **with_complex_precoders(options))
            return
        if solution.states is None:
            raise InvalidError("this solution has no states, so it cannot be stored as a beam")
        keys = ["aperture", "table", "states", "precoders", "offsets_hz", "tone_precoders"]
        if solution.users and all(map(is_whole, solution.users)):
            keys += ["users", *PREDICTIONS]
        beam = {key: getattr(solution, key) for key in keys} | {"name": name}
        self._control("beams.import", beams=[beam], **options)

    def beams(self, names: Names | None = None) -> Summaries:
        """What is stored. An entry's `obstacle` says why it cannot be applied, or is None."""
        return list(self.call("beams.list", names=names)["beams"])

    def apply_beam(self, name: str, **options: Any) -> Solution:
        """Set a stored beam, without solving."""
        return Solution.from_dict(self._control("beams.apply", name=name, **options))

    def delete_beams(self, names: Names) -> list[str]:
        """Delete them all, or none if one is unknown."""
        return list(self._control("beams.delete", names=names)["deleted"])

    def build_codebook(
        self,
        name: str,
        theta_deg: ArrayLike,
        range_m: ArrayLike,
        *,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> Summaries:
        """Solve a beam for each angle at each range, and store them in the group `name/`."""
        grid = {"theta_deg": np.ravel(theta_deg), "range_m": np.ravel(range_m)}
        job = self._control("beams.codebook", name=name, **grid, **options)["job"]
        return list(self._see_through(job, on_progress)["beams"])

    def step_beams(
        self, names: Names, dwell_s: float, *, on_progress: OnProgress | None = None, **options: Any
    ) -> Summaries:
        """Set each beam in turn. Returns each step's `name`, `generation` and `time`."""
        job = self._control("beams.step", names=names, dwell_s=dwell_s, **options)["job"]
        return list(self._see_through(job, on_progress)["log"])

    def sweep_beams(
        self,
        names: Names,
        receiver: Callable[[Solution], float] | None = None,
        *,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> Sweep:
        """Find the beam that serves an unknown user best, and leave it set.

        `receiver(solution)` must transmit with `solution.precoders` and return the power that
        arrived, in dBm. Without it, the daemon measures, and takes the options of `beams.sweep`.
        """
        if receiver is None:
            job = self._control("beams.sweep", names=names, **options)["job"]
            return Sweep._from_reply(self._see_through(job, on_progress))
        if options or on_progress:
            raise InvalidError(f"{next(iter(options), 'on_progress')}: cannot go with a receiver")
        listed = [entry["name"] for entry in self.beams(names)]
        self.locate(listed, np.zeros(len(listed)))  # refuses a bad list before the antenna moves
        power_dbm, generation = [], None
        try:
            for name in listed:
                solution = self.apply_beam(name, if_generation=generation)
                generation = solution.generation
                power_dbm.append(receiver(solution))
            found = self.locate(listed, power_dbm)
            self.apply_beam(found.best, if_generation=generation)
        except StaleError as error:
            raise StaleError("the antenna was changed during the sweep", **error.data) from None
        return found

    def locate(self, names: Names, power_dbm: ArrayLike) -> Sweep:
        """Find the best beam from the power that your receiver got under each. Touches nothing."""
        reply = self.call("beams.locate", names=names, power_dbm=np.ravel(power_dbm))
        return Sweep._from_reply(reply)

    def export_beams(self, path: str | Path, names: Names | None = None) -> list[str]:
        """Write beams, by default all, to a `.mat`, CSV or Excel file. Returns their names."""
        from dmactl.files.beams import write_beams

        beams = [*map(Beam.model_validate, self._exported(names))]
        if not beams:
            raise InvalidError("no beams are stored, so there is nothing to export")
        write_beams(Path(path), beams)
        return [beam.name for beam in beams]

    def _exported(self, names: Names | None) -> list[dict[str, Any]]:
        """In halves, if they are too much for one reply."""
        try:
            return list(self.call("beams.export", names=names)["beams"])
        except LimitError as error:
            if error.data.get("limit") not in ("beams_mb", "reply_mb"):
                raise
            listed = [entry["name"] for entry in self.beams(names)]
            if len(listed) < 2:
                raise
        size = min((len(listed) + 1) // 2, _MOST_NAMES)
        parts = (listed[start : start + size] for start in range(0, len(listed), size))
        return [beam for part in parts for beam in self._exported(part)]

    def import_beams(
        self,
        path: str | Path,
        *,
        variable: str | None = None,
        axes: str | None = None,
        values: str | None = None,
        **options: Any,
    ) -> Summaries:
        """Store all of a file's beams, or none. `options` are `replace` and `by_codes`.

        For a plain array, `variable` names it, `axes` is their order, such as
        `"beam,strip,element"`, and `values` is `"codes"`, `"states"` or `"volts"`.
        """
        from dmactl.files.beams import Layout, read_beams
        from dmactl.files.plain_arrays import Choice

        beams = read_beams(
            Path(path), Layout(lambda: self.call("status"), Choice(variable, axes), values)
        )
        reply = self._control("beams.import", beams=beams, **options)
        warn(reply.get("warnings", ()))
        return list(reply["beams"])
