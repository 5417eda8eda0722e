"""Precoders at any offsets, and the simulator's true channel, over the socket."""

import numpy as np
import pytest

from dmactl.errors import InvalidError, LimitError
from dmactl.model.schema import complex_from_json
from tests.service.lab import APERTURE, DESK_M, DOOR_M
from tests.support import users_at


def test_precoders_between_tones_follow_a_cubic(client):
    assert client.call("precoders", offsets_hz=0)["precoders"] is None

    def cubic(offsets_hz):
        return (1 + 1j * (offsets_hz / 1e7) ** 3)[:, None, None] * np.full((16, 1), 1e-3)

    tones_hz, bins_hz = np.linspace(-2e7, 2e7, 5), np.linspace(-2e7, 2e7, 300)
    applied = client.apply(np.zeros((16, 16)), offsets_hz=tones_hz, tone_precoders=cubic(tones_hz))
    reply = client.call("precoders", offsets_hz=bins_hz)
    assert reply["generation"] == applied.generation
    np.testing.assert_allclose(complex_from_json(reply["precoders"]), cubic(bins_hz), atol=1e-12)
    client.reconfigure(users_at(-30, -10, 10, 30))
    with pytest.raises(LimitError, match="holds 16384 offsets, not 16385"):
        client.call("precoders", offsets_hz=np.zeros(16385))


def test_the_true_channel_is_what_users_measure_and_not_what_is_predicted(start_daemon, client):
    with pytest.raises(InvalidError, match=r"add \[\[backend.receivers"):
        client.call("simulator.gains")
    places_m, tones_hz = {"desk": DESK_M, "door": DOOR_M}, [-4e7, 0, 3e7]
    receivers = [{"name": name, "position_m": place} for name, place in places_m.items()]
    room = start_daemon(aperture=APERTURE, backend={"room": {}, "receivers": receivers}).client
    users = [{"position_m": place, "sinr_db": 20} for place in (DOOR_M, DESK_M)]
    solution, measured = room.reconfigure(users, offsets_hz=tones_hz), room.measure()
    assert measured.measured_sinr_db.min() < 15
    reply = room.call("simulator.gains", names=["door", "desk"], offsets_hz=tones_hz)
    heard = complex_from_json(reply["gains"]) @ solution.tone_precoders
    np.testing.assert_allclose(heard, measured.received, rtol=1e-9)
    assert room.call("simulator.gains", unless_pattern=reply["pattern"])["gains"] is None
    room.safe()
    assert room.call("simulator.gains", unless_pattern=reply["pattern"])["gains"] is not None
