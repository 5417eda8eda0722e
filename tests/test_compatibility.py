import json
import shutil

import numpy as np

from tests.support import FIXTURES, users_at
from tools.public_surface import released, surface


def test_nothing_released_has_been_withdrawn():
    assert released() - surface() == set()


def test_everything_offered_is_on_the_released_list():
    assert surface() - released() == set(), "run `make reference` once the names are final"


def holds(now, then):
    """Whether a reply still has all that it had. It may have gained keys."""
    if isinstance(then, dict):
        return all(holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


def test_a_state_folder_of_the_first_release_opens_whole(tmp_path, start_daemon):
    """Commit 4205284 wrote the folder, and `replies.json` is what it then answered."""
    shutil.copytree(FIXTURES / "state_folder_v1" / "state", tmp_path / "state")
    then = json.loads((FIXTURES / "state_folder_v1" / "replies.json").read_text())
    client = start_daemon(
        aperture={"strips": 3, "elements_per_strip": 4},
        backend={"profile": "realistic", "levels": 8},
    ).client

    assert client.status()["warnings"] == []
    assert holds(client.call("current"), then["current"])
    generations = [change["generation"] for change in client.history(None)]
    assert holds([client.call("history.get", generation=n) for n in generations], then["history"])
    assert holds(client.call("beams.export")["beams"], then["beams"])
    assert holds(client.call("calibration.list")["readings"], then["readings"])

    served, table = client.current(), client.table()
    assert table.identifier == served.table and table.origin == "fit"
    np.testing.assert_allclose(table.weights(served.states), served.weights, atol=1e-12)
    repeated = client.reconfigure(users_at(-30, 25, sinr_db=10), request_key="kept")
    assert repeated.generation == served.generation - 1

    client.safe()
    np.testing.assert_array_equal(client.apply_beam("pair").precoders, served.precoders)
    np.testing.assert_array_equal(client.apply_again(served.generation).states, served.states)
    assert client.measure().measured_sinr_db.min() > 9
    assert client.fit_calibration().notes["fit_error_db"] < table.notes["fit_error_db"] + 1
