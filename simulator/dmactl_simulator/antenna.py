"""The simulated antenna: codes go in, fields come out."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmactl_simulator.echoes import Room
from dmactl_simulator.room import Layout


class SimulatedAntenna:
    """The paper's antenna: identical, uncoupled resonators that leave the guided wave alone.

    Code `c` of `levels` turns a resonator `c / levels` of the way round its circle.
    """

    def __init__(self, layout: Layout, levels: int) -> None:
        self.layout = layout
        self.levels = levels
        self.room = self.room_at_probes = Room()
        self.codes: NDArray[np.int64] = np.zeros(layout.shape, dtype=np.int64)

    def set_codes(self, codes: NDArray[np.int64]) -> None:
        """Tune every element. `codes` is `[strip][element]`."""
        if codes.shape != self.layout.shape:
            raise ValueError(f"codes have shape {codes.shape}, not {self.layout.shape}")
        if codes.min() < 0 or codes.max() >= self.levels:
            raise ValueError(f"the simulated elements take codes 0 to {self.levels - 1}")
        self.codes = codes.copy()

    def strip_gains(
        self, paths: NDArray[np.complex128], frequency_hz: float | None = None
    ) -> NDArray[np.complex128]:
        """Gain from each feed to each receiver, given `paths[receiver][strip][element]`."""
        by_strip = (paths * self._emission(frequency_hz)).sum(axis=-1)
        return np.asarray(by_strip @ self.layout.divider)

    def sound(
        self, paths: NDArray[np.complex128], frequency_hz: float | None = None, sweeps: int = 1
    ) -> NDArray[np.complex128]:
        """`strip_gains` as an instrument would read them, averaged over `sweeps`."""
        return self.strip_gains(paths, frequency_hz)

    def sound_at(
        self, positions_m: Sequence[ArrayLike], frequency_hz: float | None = None
    ) -> NDArray[np.complex128]:
        """`sound` for probes at these places in the room, `[probe][feed]`."""
        paths, leaks = self.room_at_probes.links_to(self.layout.at(frequency_hz), positions_m)
        return self.sound(paths, frequency_hz) + leaks

    def receiver_noise(
        self, noise_mw: NDArray[np.float64], streams: int, pilots: int
    ) -> NDArray[np.complex128]:
        """The error in each receiver's estimate of each stream, in √mW. Ideal ones make none."""
        return np.zeros((len(noise_mw), streams), dtype=np.complex128)

    def receive(
        self, paths: NDArray[np.complex128], precoders: NDArray[np.complex128]
    ) -> NDArray[np.complex128]:
        """What each receiver gets of each stream, `[receiver][stream]`, in √mW."""
        return self.strip_gains(paths) @ precoders

    def radiated_power_mw(self, precoders: NDArray[np.complex128]) -> float:
        per_strip = (np.abs(self._emission()) ** 2).sum(axis=1)
        return float(per_strip @ (np.abs(self.layout.divider @ precoders) ** 2).sum(axis=1))

    def _emission(self, frequency_hz: float | None = None) -> NDArray[np.complex128]:
        """What each element radiates for a unit wave into its strip."""
        return self._responses() * self.layout.at(frequency_hz).feed_wave

    def _responses(self) -> NDArray[np.complex128]:
        # A resonator detuned by x answers j / (1 - jx); here x = tan(π code / levels).
        angle_rad = np.pi * self.codes / self.levels
        return np.asarray(1j * np.cos(angle_rad) * np.exp(1j * angle_rad))


class TabulatedAntenna(SimulatedAntenna):
    """Elements that follow given curves, each `[row]` or `[strip][element][row]`.

    They are uncoupled, unless `couple` is given to turn their own responses into weights.
    """

    def __init__(
        self,
        layout: Layout,
        codes: NDArray[np.int64],
        responses: NDArray[np.complex128],
        couple: Callable[[NDArray[np.complex128]], NDArray[np.complex128]] | None = None,
    ) -> None:
        super().__init__(layout, int(codes.max()) + 1)
        self._couple = couple
        shape = (*layout.shape, responses.shape[-1])
        self._row_codes = np.broadcast_to(codes, shape)
        self._row_responses = np.broadcast_to(responses, shape)

    def _responses(self) -> NDArray[np.complex128]:
        responses = np.empty(self.layout.shape, dtype=np.complex128)
        for strip, codes in enumerate(self.codes):
            rows = np.abs(self._row_codes[strip] - codes[:, None]).argmin(axis=1)
            responses[strip] = self._row_responses[strip, np.arange(len(codes)), rows]
        return responses if self._couple is None else self._couple(responses)


class NetworkAntenna(TabulatedAntenna):
    """Tabulated elements that all couple, as `scatter` says.

    It turns their own responses, `[strip][element]`, into moments, `[element][feed]`. These are
    the same at every frequency.
    """

    def __init__(
        self,
        layout: Layout,
        codes: NDArray[np.int64],
        responses: NDArray[np.complex128],
        scatter: Callable[[NDArray[np.complex128]], NDArray[np.complex128]],
    ) -> None:
        super().__init__(layout, codes, responses)
        self._scatter = scatter

    def strip_gains(
        self, paths: NDArray[np.complex128], frequency_hz: float | None = None
    ) -> NDArray[np.complex128]:
        return paths.reshape(*paths.shape[:-2], -1) @ self._scatter(self._responses())

    def radiated_power_mw(self, precoders: NDArray[np.complex128]) -> float:
        return self.layout.power_through_sky_mw(self._scatter(self._responses()) @ precoders)
