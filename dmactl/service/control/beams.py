"""Between beams and solutions: completing a beam for the store, and readying one to apply."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dmactl.errors import InvalidError, LimitError
from dmactl.model import Aperture, User
from dmactl.model.beam import PREDICTIONS, Beam
from dmactl.model.channels import band_of
from dmactl.model.patterns import (
    SAME_BIAS_V,
    checked_precoders,
    checked_states,
    checked_tone_precoders,
    nearest_states,
    states_for_outputs,
)
from dmactl.model.prediction import precoder_keys
from dmactl.model.schema import Complexes, Integers, with_shape
from dmactl.service.control.calls import Call
from dmactl.service.control.controller import Controller
from dmactl.service.control.patterns import solution_by_hand
from dmactl.service.transport.events import Events
from dmactl.solution import Solution
from dmactl_calibration import CalibrationTable

_AXES = "[strip][element]"


def beam_of(name: str, solution: Solution, users: Sequence[User]) -> Beam:
    arrays = "states", "precoders", "tone_precoders"
    keys = {key: getattr(solution, key) for key in (*PREDICTIONS, "table", *arrays)}
    for key in ("sinr_db", "offsets_hz"):
        keys[key] = None if (values := getattr(solution, key)) is None else values.tolist()
    return Beam(name=name, users=list(users) or None, **keys)


def completed(
    beam: Beam, aperture: Aperture, table: CalibrationTable, by_codes: bool = False
) -> Beam:
    """Check a beam and fill it in. One of another antenna or table is kept as it is."""
    if by_codes:
        beam = beam.model_copy(update={"table": None, "states": None, "sinr_db": None})
    try:
        keys = _shaped(beam, beam.aperture or aperture)
        if (obstacle := beam.obstacle(aperture, table.identifier)) is None:
            keys |= _under(table, aperture, keys)
        elif beam.states is None or beam.table is None:
            raise InvalidError(obstacle)
    except InvalidError as error:
        raise InvalidError(f"beam {beam.name!r}: {error}", beam=beam.name) from None
    if keys["bias_v"] is not None:
        keys["bias_v"] = keys["bias_v"].tolist()
    return beam.model_copy(update=keys)


def rounding_v(asked: Beam, kept: Beam) -> float:
    """For a beam in volts, how far the states that were picked lie from it."""
    if not (asked.bias_v and kept.bias_v):
        return 0.0
    return float(np.abs(np.ravel(asked.bias_v) - np.ravel(kept.bias_v)).max())


def rounding_warnings(moves: Sequence[tuple[float, str]]) -> dict[str, list[str]]:
    """As keys of a reply, from each beam's `rounding_v` and name."""
    moved_v, name = max(moves, default=(0.0, ""))
    message = f"each bias became the table's nearest, up to {moved_v:.3g} V away (beam {name!r})"
    return {"warnings": [message]} if moved_v > SAME_BIAS_V else {}


def _shaped(beam: Beam, aperture: Aperture) -> dict[str, Any]:
    keys: dict[str, Any] = {"aperture": aperture}
    for name in ("states", "codes", "bias_v"):
        keys[name] = values = getattr(beam, name)
        if name == "bias_v" and values is not None:
            if len(set(map(len, values))) != 1:
                raise InvalidError("bias_v: must be numbers in rows of equal length")
            values = np.squeeze(values) if 1 in aperture.shape else np.array(values)
        if values is not None:
            keys[name] = with_shape(values, aperture.shape, name, _AXES)
    streams = 0
    if beam.precoders is not None:
        keys["precoders"] = checked_precoders(beam.precoders, aperture)
    if beam.tone_precoders is not None or beam.offsets_hz is not None:
        by_tone = checked_tone_precoders(beam.tone_precoders, aperture, beam.offsets_hz)
        at_carrier = precoder_keys(by_tone, band_of(aperture, [], beam.offsets_hz))["precoders"]
        keys = {"precoders": at_carrier, "tone_precoders": by_tone} | keys
        with_shape(keys["precoders"], at_carrier.shape, "precoders", "[feed][stream]")
    if "precoders" in keys:
        streams = keys["precoders"].shape[1]
    if beam.users and len(beam.users) != streams:
        raise InvalidError(f"users: give one for each of the {streams} streams of the precoders")
    if beam.sinr_db is not None and len(beam.sinr_db) != len(beam.users or ()):
        raise InvalidError("sinr_db: give one for each user")
    for index, user in enumerate(beam.users or ()):
        if user.channel is not None:
            tones = (len(user.offsets_hz),) if user.offsets_hz else ()
            field, axes = f"users[{index}].channel", "[tone]" * len(tones) + _AXES
            with_shape(user.channel, (*tones, *aperture.shape), field, axes)
    return keys


def _under(table: CalibrationTable, aperture: Aperture, given: dict[str, Any]) -> dict[str, Any]:
    states = given["states"]
    if states is None and given["codes"] is None:
        if given["bias_v"] is None:
            raise InvalidError("has no codes or bias_v, and no states that can be used")
        states, given = nearest_states(table, given["bias_v"]), given | {"bias_v": None}
    elif states is None:
        states = states_for_outputs(table, given["codes"], given["bias_v"])
    states = checked_states(states, aperture, table.state_count, "states")
    found = {"codes": table.codes_for(states), "bias_v": table.bias_for(states)}
    for name, values in found.items():
        if values is None or given[name] is None:
            continue
        for strip, element in np.argwhere(np.abs(values - given[name]) > SAME_BIAS_V):
            raise InvalidError(
                f"{name}[{strip}][{element}] is {given[name][strip, element]:g}, but its state has "
                f"{values[strip, element]:g} in the table in force; correct one, or leave it out"
            )
    return found | {"states": states, "table": table.identifier}


def sent_under(controller: Controller, beam: Beam) -> tuple[Integers, Complexes | None]:
    """Its states and precoders, if the antenna, its table and its amplifiers can take them."""
    config = controller.config
    obstacle = beam.obstacle(config.aperture, controller.table.identifier)
    if obstacle or beam.states is None:
        raise InvalidError(f"beam {beam.name!r} {obstacle or 'has no states'}", beam=beam.name)
    sent = beam.precoders if beam.tone_precoders is None else beam.tone_precoders
    try:
        config.amplifiers.check(config.aperture, sent)
    except LimitError as error:
        raise LimitError(f"beam {beam.name!r}: {error}", **error.data) from None
    return beam.states, sent


async def apply_beam(
    controller: Controller,
    events: Events,
    call: Call,
    beam: Beam,
    estimates: list[dict[str, Any] | None] | None = None,
) -> Solution:
    if call.is_job:
        call.request = {"name": beam.name}  # for the history, in place of the whole list
    keys = {key: getattr(beam, key) for key in PREDICTIONS}
    keys["sinr_db"] = None if beam.sinr_db is None else np.array(beam.sinr_db)
    solution = replace(
        await solution_by_hand(controller, *sent_under(controller, beam), (), beam.offsets_hz),
        users=[user.summary() for user in beam.users] if beam.users else None,
        best_effort=(beam.target_fraction or 1) < 1,
        estimates=estimates,
        **keys,
    )
    applied = await controller.commit(call, solution, beam.users or ())
    events.publish("beam", name=beam.name, generation=applied.generation)
    return applied
