"""A board entry for each driver, and helpers that put emulated boards behind a backend."""

from dmactl.config import Config
from dmactl.model.schema import parse

SERIAL = {"address": "/dev/serial/by-id/usb-example"}
SOURCE = {"address": "TCPIP::127.0.0.1::5025::SOCKET", "volts_per_code": 0.03}
DUKE = SERIAL | {"driver": "duke-dma", "chips": 3}
SCPI = SOURCE | {
    "driver": "scpi",
    "channels": 24,
    "output_range_v": [-12, 12],
    "set_voltage": ["INST:NSEL {channel}", "VOLT {volts:.4f}"],
    "read_voltage": "VOLT? (@{channel})",
    "enable": "OUTP{channel} ON",
}
BOARDS = {
    "native": SERIAL | {"driver": "native", "outputs": 24},
    "duke-a": DUKE | {"firmware": "a"},
    "duke-b": DUKE | {"firmware": "b"},
    "duke-c": DUKE | {"firmware": "c"},
    "duke-shift-register": DUKE | {"firmware": "shift-register"},
    "open-source-ris": SERIAL | {"driver": "open-source-ris"},
    "qdac2": SOURCE | {"driver": "qdac2"},
    "basel": SOURCE | {"driver": "basel-lnhr-dac2"},
    "scpi": SCPI,
    "template": SERIAL
    | {"driver": "template", "outputs": 24, "bits": 8, "encoding": "hex", "checksum": "crc8"}
    | {"prefix": "P", "suffix": "\n", "reply": "OK\n", "read_query": "R\n"},
}
SWITCHES = ("duke-shift-register", "open-source-ris")
SILENT = ("duke-c", "duke-shift-register")


def sections(*boards, shape=(4, 6), states=256, table=None, **backend):
    """Configuration keys for these boards, each given by its keys or its name in `BOARDS`."""
    entries = [BOARDS[board] if isinstance(board, str) else board for board in boards]
    if any(entry["driver"] in ("qdac2", "basel-lnhr-dac2", "scpi") for entry in entries):
        backend = {"bias_limits_v": [0, 10]} | backend
    # A loaded machine must not look like a silent board.
    entries = [{"timeout_s": 20, "connect_timeout_s": 20} | entry for entry in entries]
    return {
        "aperture": {"strips": shape[0], "elements_per_strip": shape[1]},
        "calibration": {"table": str(table)} if table else {"ideal_states": states},
        "backend": {"kind": "hardware", "boards": entries, "poll_s": 0.05}
        | {key: value for key, value in backend.items() if value is not None},
    }


def config_of(*boards, **keys):
    return parse(Config, sections(*boards, **keys))


def native(name, outputs=12, **keys):
    return {"driver": "native", "name": name, "address": f"/dev/{name}", "outputs": outputs} | keys


def watch_outputs(board):
    """A list that gains the emulator's outputs at each change."""
    seen, tune = [], board.on_change

    def record():
        tune()
        seen.append(board.outputs)

    board.on_change = record
    return seen
