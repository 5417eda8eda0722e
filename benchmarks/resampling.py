"""How well resampling predicts each inner bias of a Touchstone folder when its file is left out.

python -m benchmarks.resampling FOLDER FREQUENCY_HZ
"""

import sys
import warnings

import numpy as np

from benchmarks.report import machine
from dmactl_calibration.importing import ImportOptions, TableWarning, import_table
from dmactl_calibration.resampling import interpolate_response, unwrapped_phase


def straight_lines(bias_v, response, wanted_v):
    phase = np.interp(wanted_v, bias_v, unwrapped_phase(response))
    return np.interp(wanted_v, bias_v, np.abs(response)) * np.exp(1j * phase)


def main(folder, frequency_hz):
    warnings.simplefilter("ignore", TableWarning)
    table = import_table(folder, ImportOptions(frequency_hz=float(frequency_hz)))
    bias_v, response = table.bias_v, table.response
    print("| Interpolation | Worst phase error | Worst amplitude error |\n|---|---|---|")
    for name, interpolate in (("dmactl", interpolate_response), ("Straight lines", straight_lines)):
        predicted = [
            interpolate(np.delete(bias_v, n), np.delete(response, n), bias_v[[n]])[0]
            for n in range(1, len(bias_v) - 1)
        ]
        ratios = predicted / response[1:-1]
        phase_deg, amplitude_db = np.angle(ratios, deg=True), 20 * np.log10(np.abs(ratios))
        print(f"| {name} | {np.abs(phase_deg).max():.1f}° | {np.abs(amplitude_db).max():.2f} dB |")
    print(f"\n{machine('scipy')}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
