"""What the daemon asks of the learner's process: channels from readings, and focusing."""

from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from dmactl.learning import Focus, checked_readings, learn_channels
from dmactl.model import Aperture
from dmactl.model.antenna import AntennaModel
from dmactl.model.patterns import states_for_outputs
from dmactl.model.schema import Integers, Reals
from dmactl_calibration import CalibrationTable


def prepare(aperture: dict[str, Any], amplifiers: dict[str, Any], table: bytes) -> AntennaModel:
    model = AntennaModel(Aperture(**aperture), CalibrationTable.from_bytes(table))
    if model.is_coupled:
        import_module("scipy.linalg")  # now, while a sounding is still taking its readings
    return model


def learn(
    model: AntennaModel,
    names: list[str],
    codes: Integers,
    bias_v: Reals | None,
    heard: dict[str, Any],
    states: Integers | None = None,
    states_of: str | None = None,
) -> list[dict[str, Any]]:
    """Learn through the table in force. `heard` has the other arguments of `checked_readings`.

    `states` serve if they are rows of that table, which `states_of` names. Under any other, the
    patterns are those that send the boards the same codes and bias.
    """
    if states is None or states_of != model.table.identifier:
        biases = [None] * len(codes) if bias_v is None else list(bias_v)
        pairs = zip(codes, biases, strict=True)
        states = np.array([states_for_outputs(model.table, *pair) for pair in pairs])
    readings = checked_readings(model, names, states, **heard)
    return [
        {
            "table": model.table.identifier,
            "report": learnt.report(),
            "channel": learnt.channel,
            "leak": learnt.leak,
        }
        for learnt in learn_channels(model, readings, names)
    ]


def focus(model: AntennaModel, powers_dbm: Reals, **search: Any) -> tuple[Any, ...]:
    """The next pattern and precoder after these readings; after the last, the best and its power.

    The search is kept between calls. A process that has been replaced works it out again.
    """
    searching = _search(model, **search)
    for power_dbm in powers_dbm[len(searching.powers_dbm) :]:
        searching.tell(float(power_dbm))
    return searching.best() if searching.is_done else searching.next_pattern()


@lru_cache(maxsize=1)
def _search(model: AntennaModel, job: str, readings: int, level: float, seed: int) -> Focus:
    return Focus(model, readings, level, seed)
