"""A log as a sheet: long, with a row for each reading, or wide, with a row for each pattern."""

import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmactl.errors import LimitError
from dmactl.files.logs.log import MOST_VALUES, Log, Patterns
from dmactl.files.logs.states import indices, label_of, numbered, state_columns, states_by_row
from dmactl.model.aperture import Aperture
from dmactl.model.schema import Complexes, Integers, Reals
from dmactl.model.wording import counted
from dmactl_fileio.notices import unused
from dmactl_fileio.sheets import Row, Sheet, read_sheet

_COLUMNS = {
    "receiver": ("name", "user", "rx"),
    "feed": ("chain",),
    "offset_hz": ("offsets_hz", "tone_hz"),
    "power_dbm": (
        *("dbm", "rssi", "rssi_dbm", "rss_dbm", "rsrp", "rsrp_dbm", "level_dbm"),
        *("rx_dbm", "rx_power_dbm", "received_power_dbm"),
    ),
    "re": ("real", "i"),
    "im": ("imag", "imaginary", "q"),
    "magnitude_db": ("mag_db",),
    "phase_deg": (),
    "received": (),
}
_BY_FEED = ("re", "im", "precoder_re", "precoder_im")
# A receiver's own column, such as "desk (dBm)", "power_dbm_desk" or "desk_re".
_NAME_FIRST = re.compile(
    r"(?P<name>.+?)[\W_]+(?:(?:power|rssi)[\W_]+)?(?P<part>dbm|re|im)\W*", re.I
)
_NAME_LAST = re.compile(r"(?:(?:power|rssi)[\W_]+)(?P<part>dbm)[\W_]+(?P<name>.+)", re.I)
_NOT_A_RECEIVER = re.compile(r"(?:^|[\W_])(?:tx|noise|floor|drive|source)(?:$|[\W_])", re.I)
_MISSING = {"nan", "na", "n/a", "#n/a", "none", "null", "-", "--", "-inf", "-infinity"}


class _Column(NamedTuple):
    """One reading from each row. Its receiver and feed are the row's, unless they are given."""

    values: NDArray[Any]
    receiver: str | None = None
    feed: int | None = None


def read(path: Path, aperture: Aperture, patterns: Patterns | None) -> Log:
    known = _COLUMNS | state_columns(aperture)
    known |= {f"{stem}_{feed}": () for stem in _BY_FEED for feed in range(aperture.feeds + 2)}
    sheet = read_sheet(path, known)
    own = {} if _shared_columns(sheet, aperture.feeds) else _receivers_columns(sheet)
    if own:
        sheet = read_sheet(path, known | dict.fromkeys(own.values(), ()))
    if not sheet.lines:
        raise sheet.error("holds no readings")
    notices = sheet.notices()
    columns = _own_columns(sheet, own) if own else _shared_columns(sheet, aperture.feeds)
    is_power = columns[0].values.dtype.kind == "f"
    for name in ("feed", "offset_hz") * is_power + ("receiver",) * bool(own):
        if name in sheet.columns:
            raise sheet.error(f"the column {name} does not go with these readings' columns")
    precoders = _precoders(sheet, aperture.feeds, is_power)
    labels, states = _patterns(sheet, aperture, patterns, notices)
    feeds = 1 if is_power else aperture.feeds
    row_feeds = _feeds(sheet, feeds, is_wide=columns[0].feed is not None)
    row_names = [label_of(row, "receiver") for row in sheet.rows if "receiver" in sheet.columns]
    names = list(dict.fromkeys(row_names or (c.receiver for c in columns if c.receiver)))
    order = {name: index for index, name in enumerate(names)}
    row_receivers = np.array([order[name] for name in row_names] or [0] * len(sheet.lines))
    offsets_hz, row_tones = _tones(sheet)
    places = zip(labels, row_tones, row_receivers, row_feeds, strict=True)
    row_patterns, first_rows = _takes(list(places), precoders)
    shape = (len(first_rows), len(offsets_hz or "."), len(names or "."), feeds)
    if np.prod(shape, dtype=np.float64) > MOST_VALUES:
        raise LimitError(f"{path}: {list(shape)} patterns, tones, receivers and feeds are too many")
    heard = np.full(shape, np.nan, dtype=columns[0].values.dtype)
    for values, receiver, feed in columns:
        at = order[receiver] if receiver else row_receivers, row_feeds if feed is None else feed
        heard[row_patterns, row_tones, *at] = values
    if missing := int(np.isnan(heard).sum()):
        notices.append(f"{path}: {counted(missing, 'reading')} of {heard.size} missing")
    return Log(
        names,
        states[first_rows].reshape(-1, *aperture.shape),
        received=None if is_power else heard if offsets_hz else heard[:, 0],
        power_dbm=heard[:, 0, :, 0] if is_power else None,
        precoders=None if precoders is None else precoders[first_rows],
        offsets_hz=offsets_hz,
        notices=notices,
    )


def _shared_columns(sheet: Sheet, feeds: int) -> list[_Column]:
    """The readings in columns that do not name a receiver, given in one way only."""
    present, found = set(sheet.columns), {}
    for pair in (("re", "im"), ("magnitude_db", "phase_deg")):
        if len(present & {*pair}) == 1:
            raise sheet.error(f"{' and '.join(pair)} go together; powers alone are power_dbm")
    if "power_dbm" in present:
        found["power_dbm"] = [_Column(_numbers(sheet, "power_dbm"))]
    if "re" in present:
        found["re and im"] = [_Column(_complexes(sheet, "re", "im"))]
    if "phase_deg" in present:
        sizes = 10 ** (_numbers(sheet, "magnitude_db").clip(max=1000) / 20)
        turns = np.exp(1j * np.radians(_numbers(sheet, "phase_deg")))
        found["magnitude_db and phase_deg"] = [_Column(sizes * turns)]
    if "received" in present:
        found["received"] = [_Column(np.array([_complex_in_cell(row) for row in sheet.rows]))]
    if (by_feed := _by_feed(sheet, "", feeds)) is not None:
        found["re_0 and im_0"] = [_Column(each, feed=feed) for feed, each in enumerate(by_feed.T)]
    if len(found) > 1:
        raise sheet.error(f"the readings are given twice, as {' and as '.join(found)}; keep one")
    return next(iter(found.values()), [])


def _receivers_columns(sheet: Sheet) -> dict[tuple[str, str], str]:
    """The heading for each receiver's name and part: dbm, re or im."""
    headings: dict[tuple[str, str], str] = {}
    for heading in sheet.unknown_columns:
        match = _NAME_LAST.fullmatch(heading) or _NAME_FIRST.fullmatch(heading)
        if match and not _NOT_A_RECEIVER.search(match["name"]):
            key = match["name"].strip(" ()[]"), match["part"].lower()
            if headings.setdefault(key, heading) != heading:
                raise sheet.error(f"{headings[key]!r} and {heading!r} are one receiver's; keep one")
    if not headings:
        others = unused(sheet.path, "columns", sheet.unknown_columns)
        raise sheet.error(
            "no readings found; name their columns power_dbm, NAME_dbm, or re and im"
            + "".join(f" ({notice.partition(': ')[2]})" for notice in others)
        )
    return headings


def _own_columns(sheet: Sheet, headings: dict[tuple[str, str], str]) -> list[_Column]:
    names = list(dict.fromkeys(name for name, _ in headings))
    if {part for _, part in headings} == {"dbm"}:
        return [_Column(_numbers(sheet, headings[name, "dbm"]), name) for name in names]
    if set(headings) != {(name, part) for name in names for part in ("re", "im")}:
        raise sheet.error("give every receiver NAME_dbm, or every receiver NAME_re and NAME_im")
    return [_Column(_complexes(sheet, headings[n, "re"], headings[n, "im"]), n) for n in names]


def _patterns(
    sheet: Sheet, aperture: Aperture, patterns: Patterns | None, notices: list[str]
) -> tuple[list[Any], Integers]:
    """For each row, what tells its pattern from others, and the pattern's states."""
    states = states_by_row(sheet, aperture, notices)
    if (states is None) == (patterns is None):
        raise sheet.error(
            "give the patterns once: in a column states, in state_0 onward, or in a second file"
        )
    labels = [label_of(row) for row in sheet.rows] if "pattern" in sheet.columns else None
    if patterns is not None:
        notices += patterns.notices
        rows = _rows_of(sheet, labels, patterns, notices)
        return rows, patterns.states[rows]
    assert states is not None
    given = ~np.isnan(states[:, 0])
    source = {labels[index]: index for index in np.flatnonzero(given)[::-1]} if labels else {}
    for index, line in enumerate(sheet.lines):
        other = source.get(labels[index], index) if labels else index
        if not given[other]:
            raise sheet.error("the states are missing", line)
        if given[index] and (states[index] != states[other]).any():
            raise sheet.error(f"this pattern has other states on line {sheet.lines[other]}", line)
        states[index] = states[other]
    return labels or [row.tobytes() for row in states], states.astype(np.int64)


def _rows_of(
    sheet: Sheet, labels: list[str] | None, patterns: Patterns, notices: list[str]
) -> list[int]:
    """Where each row's pattern is in the second file."""
    count = len(patterns.states)
    if labels is None:
        if len(sheet.lines) != count:
            raise sheet.error(f"has {len(sheet.lines)} rows for {count} patterns; add pattern")
        return list(range(count))
    first = int("0" not in labels and str(count) in labels)
    if patterns.labels is None and not first and "0" not in labels:
        raise sheet.error("do patterns count from 0 or 1? Number them in their own file too")
    known = patterns.labels or [str(index + first) for index in range(count)]
    order = {label: index for index, label in enumerate(known)}
    for label, line in zip(labels, sheet.lines, strict=True):
        if label not in order:
            raise sheet.error(f"pattern {label!r:.40} is not in the file of patterns", line)
    notices += unused(sheet.path, "patterns", sorted(order.keys() - set(labels), key=known.index))
    return [order[label] for label in labels]


def _takes(
    places: list[tuple[Any, ...]], precoders: Complexes | None
) -> tuple[Integers, list[int]]:
    """Each row's pattern in the log, and each one's first row. A repeat counts as one more."""
    seen, takes = Counter[Any](), dict[Any, tuple[int, int]]()
    found = []
    for row, (label, *where) in enumerate(places):
        pattern = label, None if precoders is None else precoders[row].tobytes()
        seen[pattern, *where] += 1
        found.append(takes.setdefault((pattern, seen[pattern, *where]), (len(takes), row))[0])
    return np.array(found), [row for _, row in takes.values()]


def _feeds(sheet: Sheet, feeds: int, is_wide: bool) -> Integers:
    if is_wide and "feed" in sheet.columns:
        raise sheet.error("give a column feed, or columns for each feed, not both")
    if "feed" in sheet.columns:
        return indices(sheet, "feed", feeds)
    if feeds > 1 and not is_wide:
        raise sheet.error(f"with {feeds} feeds, gains need a column feed, or re_0 and im_0 onward")
    return np.zeros(len(sheet.lines), dtype=np.int64)


def _tones(sheet: Sheet) -> tuple[list[float] | None, Integers]:
    if "offset_hz" not in sheet.columns:
        return None, np.zeros(len(sheet.lines), dtype=np.int64)
    if len(empty := np.flatnonzero(np.isnan(offsets_hz := sheet.numbers("offset_hz")))):
        raise sheet.error("offset_hz is missing", sheet.lines[empty[0]])
    tones, row_tones = np.unique(offsets_hz, return_inverse=True)
    return tones.tolist(), row_tones


def _precoders(sheet: Sheet, feeds: int, is_power: bool) -> Complexes | None:
    precoders = _by_feed(sheet, "precoder_", feeds)
    if precoders is not None and not is_power:
        raise sheet.error("precoders go only with powers; gains are for unit precoders")
    if precoders is not None and len(empty := np.argwhere(np.isnan(precoders))):
        raise sheet.error("the precoder is incomplete", sheet.lines[empty[0, 0]])
    return precoders


def _by_feed(sheet: Sheet, prefix: str, feeds: int) -> Complexes | None:
    real, imaginary = (numbered(sheet, prefix + part, feeds) for part in ("re", "im"))
    if len(real) != len(imaginary):
        raise sheet.error(f"each column {prefix}re_… needs its {prefix}im_…")
    pairs = zip(real, imaginary, strict=True)
    return np.array([_complexes(sheet, *pair) for pair in pairs]).T if real else None


def _numbers(sheet: Sheet, column: str) -> Reals:
    cells = sheet.cells[column]
    cells[:] = ["" if cell.strip().lower() in _MISSING else cell for cell in cells]
    return sheet.numbers(column)


def _complexes(sheet: Sheet, real: str, imaginary: str) -> Complexes:
    return _numbers(sheet, real) + 1j * _numbers(sheet, imaginary)


def _complex_in_cell(row: Row) -> complex:
    text = (row.text("received") or "nan").lower()
    if text in _MISSING or "nan" in text:
        return complex("nan")
    return row.complex_number("received") or 0j
