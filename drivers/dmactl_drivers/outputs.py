"""Turning a pattern's codes and volts into one board's outputs, inside the bias limits."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.boards import BoardSettings, DacSettings, SourceSettings, Values
from dmactl_drivers.errors import SetupError
from dmactl_drivers.wiring import UNWIRED, BoardWiring, element_name

# An element must get its table's voltage to within this share of the DAC's full scale. It admits
# an 8-bit table made with full scale at code 255 and not 256, as many labs' scripts have it.
BIAS_TOLERANCE = 0.005
ROUNDING = 1e-9
Codes = NDArray[np.int64]


@dataclass(frozen=True)
class BiasRules:
    """What the elements can bear, in volts at the element."""

    limits_v: tuple[float, float] | None = None
    max_step_v: float | None = None
    step_delay_s: float = 0.0
    settle_s: float = 0.0


class Outputs(ABC):
    """One board's outputs. An element's bias is `slope` × the value sent + its offset."""

    def __init__(
        self,
        name: str,
        wiring: BoardWiring,
        rules: BiasRules,
        shape: tuple[int, int],
        volts_per_value: float | None,
        span: tuple[float, float],
    ) -> None:
        self.name, self.wiring, self.rules, self.shape = name, wiring, rules, shape
        self.wired = wiring.elements != UNWIRED
        self.has_volts = volts_per_value is not None
        self.ramps = self.has_volts and rules.max_step_v is not None
        self._slope = wiring.gain * (volts_per_value or 1.0)
        self._span = span
        self._lowest, self._highest = (np.full(len(self.wired), float(end)) for end in span)
        self._largest_step = np.full(len(self.wired), np.inf)
        if self.has_volts and rules.limits_v is not None:
            ends = np.sort([self.value_at(limit_v) for limit_v in rules.limits_v], axis=0)
            self._lowest = np.maximum(self._lowest, ends[0])
            self._highest = np.minimum(self._highest, ends[1])
        if self.has_volts and rules.max_step_v is not None:
            self._largest_step = rules.max_step_v / np.abs(self._slope)
        if self.has_volts and rules.limits_v is None:
            ends_v = np.array([self.bias_at(end) for end in span])
            if (ends_v < 0).any() and (ends_v > 0).any():
                raise SetupError(
                    f"{name} can put out either sign, and the wrong one destroys a varactor; "
                    "set bias_limits_v = [lowest, highest] under [backend]"
                )

    def bias_at(self, values: Values | float) -> Values:
        return self._slope * values + self.wiring.offset_v

    def value_at(self, bias_v: Values | float) -> Values:
        return (bias_v - self.wiring.offset_v) / self._slope

    def rest(self) -> Values:
        """The values nearest to 0 V that the limits allow."""
        zero = self.value_at(0.0) if self.has_volts else np.zeros(len(self.wired))
        return self._with_unused(self._allowed(zero))

    def uniform(self, bias_v: float | None, code: int | None) -> Values:
        """The values, not yet checked, that give every output this bias, or else this code."""
        if bias_v is None:
            return self._convert(np.full(len(self.wired), code, dtype=np.float64), None)
        if not self.has_volts:
            raise SetupError(f"the volts of {self.name} are not known; give a code")
        return self._nearest(self.value_at(bias_v))

    def values_for(self, codes: Codes, bias_v: Values | None) -> Values:
        """Both are `[..., element]`, flat over the antenna. The result is `[..., output]`."""
        # Unwired outputs borrow the last element here, and are overwritten on the way out.
        elements = self.wiring.elements
        bias_v = None if bias_v is None else bias_v[..., elements]
        if bias_v is not None:
            self._check_bias(bias_v, self.wired)
        values = self._convert(codes[..., elements].astype(np.float64), bias_v)
        return self._with_unused(self.checked(values, self.wired))

    def checked(self, values: Values, which: NDArray[np.bool_]) -> Values:
        """Refuse values that the board cannot put out, or the elements cannot bear."""
        low, high = self._span
        if at := _first(which & ~((values >= low - ROUNDING) & (values <= high + ROUNDING))):
            raise SetupError(f"{self._whose(at)} {self._beyond_span(values[at])}")
        if self.has_volts:
            self._check_bias(self.bias_at(values), which)
        return np.clip(values, low, high)

    def ramp(self, start: Values, end: Values) -> Iterator[Values]:
        """The patterns between `start` and `end`, so that no element moves by too much at once."""
        moving = self.wired & ~np.isnan(end)
        found, start = start, np.where(moving, self._allowed(start), end)
        if (found != start)[moving].any():  # It stands outside the limits: enter at their edge.
            yield start
        count = int(np.ceil(np.max((np.abs(end - start) / self._largest_step)[moving]) - ROUNDING))
        for step in range(1, count):
            yield self._nearest(start + (end - start) * step / count)

    @abstractmethod
    def check_table(self, codes: Codes, bias_v: Values | None, has_codes: bool) -> list[str]:
        """Refuse a table, `[state][element]`, that has a state we cannot send; else warnings."""

    @abstractmethod
    def _convert(self, codes: Values, bias_v: Values | None) -> Values: ...

    @abstractmethod
    def _beyond_span(self, value: float) -> str: ...

    def _nearest(self, values: Values) -> Values:
        return values

    def _allowed(self, values: Values) -> Values:
        return np.clip(self._nearest(values), self._lowest, self._highest)

    def _with_unused(self, values: Values) -> Values:
        return np.where(self.wired, values, np.nan)

    def _check_bias(self, bias_v: Values, which: NDArray[np.bool_]) -> None:
        low_v, high_v = self.rules.limits_v or (-np.inf, np.inf)
        if at := _first(which & ~((bias_v >= low_v - ROUNDING) & (bias_v <= high_v + ROUNDING))):
            raise SetupError(
                f"{self._whose(at)} would get {bias_v[at]:g} V, outside bias_limits_v = "
                f"[{low_v:g}, {high_v:g}]"
            )

    def _whose(self, at: tuple[int, ...]) -> str:
        element = int(self.wiring.elements[at[-1]])
        name = "an unwired output" if element == UNWIRED else element_name(element, self.shape)
        return (f"in state {at[0]}, " if len(at) > 1 else "") + f"{name} on {self.name}"


class SourceOutputs(Outputs):
    """A voltage source is sent the table's volts, less what the amplifier adds."""

    def __init__(self, settings: SourceSettings, *common: Any) -> None:
        name, wiring, rules, shape = common
        super().__init__(name, wiring, rules, shape, 1.0, settings.range_v)
        self._volts_per_code = settings.volts_per_code

    def check_table(self, codes: Codes, bias_v: Values | None, has_codes: bool) -> list[str]:
        self.values_for(codes, bias_v)
        return []

    def _convert(self, codes: Values, bias_v: Values | None) -> Values:
        if bias_v is not None:
            return self.value_at(bias_v)
        if self._volts_per_code is None:
            raise SetupError(
                f"{self.name} is a voltage source, but the table has no bias_v; use a table "
                "that has, or set the board's volts_per_code"
            )
        return codes * self._volts_per_code

    def _beyond_span(self, value: float) -> str:
        return (
            f"needs an output of {value:g} V, but the board gives {self._span[0]:g} to "
            f"{self._span[1]:g} V; set gain if an amplifier follows, or narrow the table"
        )


class DacOutputs(Outputs):
    """A DAC is sent the table's code, or the nearest one where that is not the table's volts."""

    def __init__(self, settings: DacSettings, *common: Any) -> None:
        name, wiring, rules, shape = common
        self._levels = settings.levels
        super().__init__(name, wiring, rules, shape, settings.code_step_v, (0, self._levels - 1))
        self._lowest = np.ceil(self._lowest - ROUNDING)
        self._highest = np.floor(self._highest + ROUNDING)
        self._largest_step = np.floor(self._largest_step + ROUNDING)
        if (rules.limits_v or rules.max_step_v) and not self.has_volts and self._levels > 2:
            raise SetupError(f"set full_scale_v on {name}, or its bias cannot be limited")
        if self._largest_step[self.wired].min() < 1:
            raise SetupError(f"max_step_v is less than one code of {name}; raise it")
        nearest_zero = np.round(self.value_at(0.0)) if self.has_volts else 0.0
        self._unused: Any = np.clip(nearest_zero, *self._span)
        if settings.unused_code is not None:
            if settings.unused_code >= self._levels:
                raise SetupError(f"unused_code of {name} must be below {self._levels}")
            self._unused = settings.unused_code

    def check_table(self, codes: Codes, bias_v: Values | None, has_codes: bool) -> list[str]:
        sent = self.values_for(codes, bias_v)
        if bias_v is None:
            return []
        bias_v = bias_v[..., self.wiring.elements]
        if not self.has_volts:
            return self._check_blind(bias_v, has_codes)
        if has_codes:
            sent = codes[..., self.wiring.elements].astype(np.float64)
        error = np.abs(sent - self.value_at(bias_v))
        if at := _first(self.wired & (error > BIAS_TOLERANCE * self._levels)):
            raise SetupError(
                f"{self._whose(at)} should get {bias_v[at]:g} V, but code {sent[at]:.0f} gives "
                f"{self.bias_at(sent)[at]:g} V; {self._remedy()}"
            )
        return []

    def _check_blind(self, bias_v: Values, has_codes: bool) -> list[str]:
        if self._levels == 2:
            if not has_codes and (np.diff(bias_v[:, self.wired], axis=0) < 0).any():
                raise SetupError(
                    f"the table's state 0 has the higher bias, but would switch {self.name} off; "
                    "give the table a code column"
                )
            return []
        if not has_codes:
            raise SetupError(
                f"the table has volts but no codes, and {self.name} is sent codes; set its "
                "full_scale_v, with gain and offset_v if an amplifier follows"
            )
        return [f"{self.name} has no full_scale_v, so the table's bias_v cannot be checked"]

    def _convert(self, codes: Values, bias_v: Values | None) -> Values:
        if bias_v is None or not self.has_volts:
            return codes
        exact = self.value_at(bias_v)
        # A table without codes passes its states as codes, so a code must earn its place.
        reach = min(1 + ROUNDING, BIAS_TOLERANCE * self._levels)
        chosen = np.where(np.abs(codes - exact) <= reach, codes, np.round(exact))
        allowed = self._allowed(chosen)
        return np.where(np.abs(allowed - exact) <= 1 + ROUNDING, allowed, chosen)

    def _nearest(self, values: Values) -> Values:
        return np.round(values)

    def _with_unused(self, values: Values) -> Values:
        return np.where(self.wired, values, self._unused)

    def _beyond_span(self, value: float) -> str:
        remedy = f"use a table for {self._levels} levels, such as ideal_states = {self._levels}"
        return f"needs code {value:.0f}, but the board takes 0 to {self._levels - 1}; " + (
            self._remedy() if self.has_volts else remedy
        )

    def _remedy(self) -> str:
        low_v, high_v = (self.bias_at(end)[self.wired][0] for end in self._span)
        return (
            "correct the board's full_scale_v, gain and offset_v, or import the table with "
            f"--bias-range {low_v:g}:{high_v:g} --levels {self._levels}"
        )


def make_outputs(
    name: str,
    settings: BoardSettings,
    wiring: BoardWiring,
    rules: BiasRules,
    shape: tuple[int, int],
) -> Outputs:
    if isinstance(settings, DacSettings):
        return DacOutputs(settings, name, wiring, rules, shape)
    if isinstance(settings, SourceSettings):
        return SourceOutputs(settings, name, wiring, rules, shape)
    raise SetupError(f"the settings of {name} must extend DacSettings or SourceSettings")


def _first(faults: NDArray[np.bool_]) -> tuple[int, ...] | None:
    if not faults.any():
        return None
    return tuple(map(int, np.unravel_index(faults.argmax(), faults.shape)))
