"""Saving and loading solutions."""

import json

import numpy as np
import pytest

from dmactl import Aperture, Solution, Solver
from dmactl.errors import InvalidError
from dmactl.model.field import emission_of
from dmactl.model.users import location_of
from dmactl.wire import to_json
from tests.coupled import COUPLED, coupled_table
from tests.support import FIXTURES, SMALL_APERTURE, users_at

STORED = ["solution_v1.mat", "solution_v1.npz", "solution_v1.json", "solution_v1_reply.json"]
REPLY = json.loads((FIXTURES / STORED[-1]).read_text())


@pytest.fixture(scope="module")
def solutions():
    solver = Solver(Aperture(**SMALL_APERTURE))
    measured = {"channel": solver.aperture.channel([0.3, 0, 1]), "sinr_db": 9, "name": "Büro 机"}
    return [
        solver.solve([*users_at(-30), measured], convergence=True),
        solver.solve(users_at(-30, 30), method="digital"),
        Solver(Aperture(strips=1, elements_per_strip=5)).solve(users_at(10), quantize=False),
        Solver(COUPLED, coupled_table()).solve(users_at(-30, 30), offsets_hz=[-1e6, 2e6]),
        Solver(Aperture(strips=2, elements_per_strip=3, feeds=1)).solve(
            users_at(5), offsets_hz=[1e6]
        ),
        Solution(generation=3, warnings=["one", "another"]),
    ]


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".JSON"])
def test_everything_comes_back(solutions, suffix, tmp_path):
    for solution in solutions:
        solution.save(tmp_path / f"saved{suffix}")
        loaded = Solution.load(tmp_path / f"saved{suffix}")
        assert to_json(loaded.to_dict()) == to_json(solution.to_dict())


@pytest.mark.parametrize("name", STORED)
def test_version_one_opens(name):
    solution = Solution.load(FIXTURES / name)
    assert solution.states.shape == solution.aperture.shape == (4, 6)
    assert solution.users[0]["name"] == "desk"
    assert solution.sinr_db == pytest.approx([20, 15])
    power_mw = (abs(emission_of(solution, solution.aperture)) ** 2).sum()
    assert power_mw == pytest.approx(solution.radiated_power_mw)


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".json"])
def test_version_two_opens(suffix):
    solution = Solution.load(FIXTURES / f"solution_v2{suffix}")
    assert (solution.aperture.feeds, solution.offsets_hz.tolist()) == (2, [-1e6, 0, 1e6])
    assert solution.tone_precoders[1] == pytest.approx(solution.precoders)
    channels = np.array([solution.aperture.channel(location_of(user)) for user in solution.users])
    heard_mw = abs(channels.reshape(2, -1) @ solution.emission) ** 2
    assert heard_mw[0, 0] / (heard_mw[0, 1] + 10**-7.5) == pytest.approx(100)


def test_numpy_alone_reads_it():
    with np.load(FIXTURES / "solution_v1.npz") as saved:
        assert saved["precoders"].imag.tolist() == REPLY["precoders"]["im"]
        assert saved["radiated_power_mw"] == REPLY["radiated_power_mw"]


def test_powershells_encoding_and_a_later_releases_keys_do_no_harm(tmp_path):
    later = REPLY | {"version": 1.0, "novelty": 1, "aperture": REPLY["aperture"] | {"novelty": 1}}
    (tmp_path / "plan.json").write_text(json.dumps(later), encoding="utf-16")
    loaded = json.loads(to_json(Solution.load(tmp_path / "plan.json").to_dict()))
    assert {key: loaded[key] for key in REPLY} == REPLY


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade dmactl"),
        ({"format": "dmactl-table"}, "not a dmactl solution"),
        ({"states": [[1, 2], [3]]}, "states: must be numbers in rows of equal length"),
        ({"states": [[1, 2]]}, r"states: has shape \[1, 2\]"),
        ({"precoders": {"re": [[1]], "im": [[1]]}}, "precoders: has shape"),
        ({"sinr_db": [1]}, "1 values for 2 users"),
        ({"radiated_power_mw": "much"}, "radiated_power_mw"),
        ({"users": [{"range_m": 1, "sinr_db": 3}] * 2}, r"users\[0\].*theta_deg"),
        ({"aperture": {"strips": 0}}, "strips"),
    ],
)
def test_a_bad_field_is_named(change, message, tmp_path):
    (tmp_path / "bad.json").write_text(json.dumps(REPLY | change))
    with pytest.raises(InvalidError, match=f"bad.json: .*{message}"):
        Solution.load(tmp_path / "bad.json")


@pytest.mark.parametrize("name", STORED)
def test_a_missing_or_truncated_file_is_refused(name, tmp_path):
    with pytest.raises(InvalidError, match="No such file"):
        Solution.load(tmp_path / name)
    content = (FIXTURES / name).read_bytes()
    for length in range(0, len(content) - 8, 23):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(InvalidError, match=name):
            Solution.load(tmp_path / name)


def test_other_files_and_places_are_refused(tmp_path):
    with pytest.raises(InvalidError, match="not a dmactl solution"):
        Solution.load(FIXTURES / "table_v1.npz")
    for path, message in [("a.csv", "must end in"), ("no/a.mat", "cannot write")]:
        with pytest.raises(InvalidError, match=message):
            Solution().save(tmp_path / path)
    assert not list(tmp_path.iterdir())
