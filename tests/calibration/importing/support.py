"""An element in closed form, and files that describe it."""

import warnings

import numpy as np

from dmactl_calibration.importing import ImportOptions, import_table

SWEPT_HZ = np.linspace(9e9, 11e9, 41)


def element(bias_v):
    """A Lorentzian whose detuning follows a varactor's law; resonant, and so strongest, at 4 V."""
    detuning = 12 * ((1 + 4 / 2.4) ** -0.5 - (1 + np.asarray(bias_v) / 2.4) ** -0.5)
    return 1j / (1 - 1j * detuning)


def write_s2p(path, s21, swept_hz=SWEPT_HZ, ohm=50):
    values = np.broadcast_to(s21, swept_hz.shape).tolist()
    rows = [
        f"{hz!r} 0.25 0 {value.real!r} {value.imag!r} 0 0 0 0"
        for hz, value in zip(swept_hz.tolist(), values, strict=True)
    ]
    path.write_text("\n".join([f"# Hz S RI R {ohm}", *rows]))
    return path


def imported(source, **options):
    """The table, and the text of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = import_table(source, ImportOptions(**options))
    return table, "\n".join(str(each.message) for each in caught)


def unscaled(table):
    return table.response * 10 ** (table.notes.get("peak_gain_db", 0) / 20)
