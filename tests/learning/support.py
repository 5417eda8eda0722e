"""Small antennas, and what receivers hear from them by the simulator's own physics."""

import numpy as np

from dmactl import Aperture, CalibrationTable
from dmactl.learning import checked_readings, learn_channels
from dmactl.model.antenna import AntennaModel
from dmactl_calibration.network import Network
from dmactl_simulator import Layout, SimulatedAntenna
from dmactl_simulator.antenna import NetworkAntenna
from dmactl_simulator.echoes import Room
from tests.scenes import complex_normal

ROOM = Room(seed=2, echoes=4, echo_db=-8, leak_db=-20)


class Scene:
    """An antenna that does what its table says, in a room."""

    def __init__(self, strips=4, elements=6, levels=16, coupled=False, room=ROOM, **keys):
        self.aperture = aperture = Aperture(strips=strips, elements_per_strip=elements, **keys)
        self.layout, self.room = Layout(**aperture.model_dump()), room
        self.generator = np.random.default_rng(0)
        table = CalibrationTable.ideal(levels)
        self.antenna = SimulatedAntenna(self.layout, levels)
        if coupled:
            exchange = 0.06 * complex_normal(self.generator, strips * elements, strips * elements)
            feeds = np.kron(self.layout.divider, aperture.guide()[:, None])
            network = Network(exchange + exchange.T, feeds, np.ones(len(feeds)), aperture.guide())
            responses = np.broadcast_to(table.response, (strips, elements, levels))
            table = CalibrationTable(responses, network=network)
            self.antenna = NetworkAntenna(
                self.layout, np.arange(levels), responses, network.moments
            )
        self.model = AntennaModel(aperture, table)

    def gains(self, patterns, places_m, offset_hz=0.0):
        """`[pattern][receiver][feed]`. Only the room changes with the tone."""
        layout = self.layout.at(self.layout.frequency_hz + offset_hz)
        paths, leaks = self.room.links_to(layout, places_m)
        heard = []
        for states in patterns:
            self.antenna.set_codes(states)
            heard.append(self.antenna.strip_gains(paths) + leaks)
        return np.array(heard)

    def noisy(self, gains, snr_db):
        level = gains.std(axis=0).mean() * 10 ** (-snr_db / 20)
        return gains + level * complex_normal(self.generator, *gains.shape)

    def learn(self, states, names=("desk",), **arguments):
        readings = checked_readings(self.model, names, states, **arguments)
        return learn_channels(self.model, readings, names)

    def true_error_db(self, channel, leak, place_m, offset_hz=0.0):
        """On new patterns, after the best common phase."""
        fresh = np.random.default_rng(9).integers(
            self.antenna.levels, size=(20, *self.layout.shape)
        )
        true = self.gains(fresh, [place_m], offset_hz)[:, 0]
        ours = np.array([self.model.moments(states).gains(channel, leak) for states in fresh])
        ours *= np.exp(1j * np.angle(np.vdot(ours, true)))
        return 10 * np.log10(np.mean(np.abs(ours - true) ** 2) / true.var(axis=0).mean())
