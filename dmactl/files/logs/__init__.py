"""Reading a log of patterns and of what receivers heard under them, for `learn`.

`arrays` reads `.mat` and `.npz` files, `sheet` reads CSV, TSV and Excel, and `states` finds the
patterns in a sheet.
"""

from collections.abc import Sequence
from pathlib import Path

from dmactl.errors import InvalidError
from dmactl.files.logs import arrays, sheet, states
from dmactl.files.logs.log import Log
from dmactl.model.aperture import Aperture
from dmactl_fileio.arrays import holds_arrays
from dmactl_fileio.sheets import SheetError

__all__ = ["Log", "read_log"]


def read_log(
    path: Path, aperture: Aperture, names: Sequence[str] = (), patterns: Path | None = None
) -> Log:
    """Read a log. Whatever is left out or assumed is listed in its `notices`.

    `names` names the receivers of a file that does not, and picks among those of one that does.
    `patterns` is a second file, for a log that holds only each pattern's number.

    **`.mat` and `.npz`** hold the arguments of `learn` as variables: `states`, `received` or
    `power_dbm`, and perhaps `names`, `precoders`, `offsets_hz` and `shared_clock`. `states` may be
    flat, `[pattern][element]`, counted strip after strip. The pattern may be the last axis instead
    of the first, where the sizes leave no doubt.

    **A sheet** has a row for each reading, or for each pattern. Columns:

    | For | Long | Wide |
    |---|---|---|
    | The pattern | `states`: `0110…`, `3 0 12 …` or `0x6F…` | `state_0`, `state_1`, … |
    | Power | `power_dbm`, with `receiver` | `desk_dbm`, `door_dbm`, … |
    | Gain | `re` and `im`, with `receiver` and `feed` | `re_0`, `im_0`, … for each feed |
    | Tones | `offset_hz` | |
    | A power's precoder | | `precoder_re_0`, `precoder_im_0`, … |

    A gain may also be `magnitude_db` with `phase_deg`, `received` as `1+2j`, or `desk_re` with
    `desk_im`. Elements are counted strip after strip. Elements and feeds may be numbered from 0 or
    from 1. With a `pattern` column, states need stand on only one of a pattern's rows, or in the
    file `patterns`, which may also have the columns `pattern`, `strip`, `element` and `state`.
    An empty cell, `NaN` or `-inf` is a missing reading.
    """
    try:
        known = None
        if patterns is not None:
            read_patterns = arrays.read_patterns if holds_arrays(patterns) else states.read_patterns
            known = read_patterns(patterns, aperture)
        log = (arrays.read if holds_arrays(path) else sheet.read)(path, aperture, known)
        return log.named(path, names)
    except SheetError as error:
        raise InvalidError(str(error)) from None
