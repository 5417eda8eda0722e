"""Running the flowgraph, and judging its samples as an OFDM receiver would."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np

BLOCKS = Path(__file__).parents[2] / "dmactl" / "integrations" / "gnuradio"
GRCC = shutil.which("grcc")
SAMPLE_RATE_HZ, FFT_SIZE, PREFIX = 122.88e6, 256, 64
USED = np.r_[-104:0, 1:105] + FFT_SIZE // 2  # 100 MHz
TONES_HZ = "-50.4e6:50.4e6:1.6e6"  # 64
_SYMBOLS = 250  # before the data repeats
_DEFAULTS = {
    "sample_rate_hz": SAMPLE_RATE_HZ,
    "prefix": PREFIX,
    "pilots": 400,
    **dict.fromkeys(("key", "lease"), ""),
    **dict.fromkeys(("sent_scale", "heard_scale"), 1),
    **dict.fromkeys(("sent_delay", "heard_delay", "offset_hz", "clock_ppm"), 0),
}


def radio_python():
    return Path(GRCC).read_text().partition("\n")[0].removeprefix("#!").split()


def print_speeds(endpoint):
    command = [*radio_python(), "-B", Path(__file__).with_name("speed.py"), endpoint]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(BLOCKS)}, check=True)


class Link:
    def __init__(self, folder, process, symbols):
        self._folder, self._process, self._symbols = folder, process, symbols

    def log(self):
        return (self._folder / "flowgraph.log").read_text()

    def samples(self, generation, count):
        """`[receiver][sample]`, once data flows under that generation."""
        print(generation, count, file=self._process.stdin, flush=True)
        assert self._process.stdout.readline() == "saved\n", self.log()
        files = [self._folder / f"heard{port}" for port in range(len(self._symbols))]
        return np.array([np.fromfile(path, np.complex64, count) for path in files])

    def equalised(self, generation, periods):
        """What each user receives and was sent, `[user][symbol][subcarrier]`."""
        heard = self.samples(generation, periods * _SYMBOLS * (FFT_SIZE + PREFIX))
        pairs = [_equalised(*each) for each in zip(heard, self._symbols, strict=True)]
        return np.array(pairs).swapaxes(0, 1)


@contextmanager
def running_link(folder, endpoint, feeds, names, **options):
    """The flowgraph, with a stream of QPSK for each name. `options` are those of `_DEFAULTS`."""
    symbols = np.zeros((len(names), _SYMBOLS, FFT_SIZE), dtype=np.complex64)
    quarters = np.random.default_rng(0).integers(0, 4, symbols[..., USED].shape)
    symbols[..., USED] = np.exp(0.5j * np.pi * (quarters + 0.5))
    np.save(folder / "symbols.npy", symbols)
    given = _DEFAULTS | options | {"endpoint": endpoint, "feeds": feeds, "names": names}
    script = Path(__file__).with_name("flowgraph.py")
    with (
        (folder / "flowgraph.log").open("w") as log,
        subprocess.Popen(
            [*radio_python(), "-B", script, folder, json.dumps(given)],
            env=os.environ | {"PYTHONPATH": str(BLOCKS), "HOME": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as process,
    ):
        try:
            yield Link(folder, process, symbols)
            process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 0, (folder / "flowgraph.log").read_text()


def sinr_db(received, sent, axis=(1, 2)):
    """From the error vector, for each user."""
    return -10 * np.log10(np.mean(np.abs(received - sent) ** 2, axis=axis))


def _equalised(heard, symbols):
    """One tap for each subcarrier, fitted to the other half of the symbols."""
    in_time = np.fft.ifft(np.fft.ifftshift(symbols, axes=1))
    waveform = np.c_[in_time[:, -PREFIX:], in_time].ravel()
    match = np.fft.ifft(np.fft.fft(heard[: len(waveform)]) * np.fft.fft(waveform).conj())
    first, late = divmod(-int(np.abs(match).argmax()) % len(waveform), FFT_SIZE + PREFIX)
    rows = heard[FFT_SIZE + PREFIX - late :][: len(heard) - FFT_SIZE - PREFIX]
    windows = rows.reshape(-1, FFT_SIZE + PREFIX)[:, PREFIX // 2 :][:, :FFT_SIZE]
    received = np.fft.fftshift(np.fft.fft(windows), axes=1)[:, USED]
    sent = symbols[(first + 1 + np.arange(len(received))) % len(symbols)][:, USED]
    ratios = received / sent
    received[0::2] /= ratios[1::2].mean(axis=0)
    received[1::2] /= ratios[0::2].mean(axis=0)
    return received, sent
