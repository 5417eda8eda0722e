"""Each bad request names its cause, changes nothing, and leaves the daemon serving."""

import json

import pytest

from tests.support import raw_request, users_at

USER = users_at(10)[0]
STATES = [[0] * 16] * 16


def request(method, /, **params):
    return json.dumps({"jsonrpc": "2.0", "id": 7, "method": method, "params": params}).encode()


def serving(**changes):
    return request("reconfigure", users=[USER, USER | changes])


CASES = [
    (b"{not json", -32700, "not valid JSON"),
    (b"\xff\xfe", -32700, "not valid JSON"),
    (b"[]", -32600, "JSON object"),
    (b'{"id": 1, "method": "status"}', -32600, "jsonrpc"),
    (request("reconfgure"), -32601, "did you mean reconfigure"),
    (request("reconfigure"), -32602, "users: is required"),
    (request("reconfigure", users=[]), -32602, "users:"),
    (request("reconfigure", users=[USER], metod="arlch"), -32602, "metod: unknown key"),
    (request("reconfigure", users=[USER], method="best"), -32602, "method:"),
    (request("reconfigure", users=[USER], seed=1.5), -32602, "seed:"),
    (serving(sinr_db=float("nan")), -32602, "users[1].sinr_db"),
    (serving(range_m=float("inf")), -32602, "users[1].range_m"),
    (serving(range_m=-1), -32602, "users[1].range_m"),
    (serving(sinr_db="20"), -32602, "users[1].sinr_db"),
    (serving(sinr_db=True), -32602, "users[1].sinr_db"),
    (serving(theta=3), -32602, "users[1].theta: unknown key (did you mean theta_deg?)"),
    (serving(position_m=[0, 0, 1]), -32602, "users[1]: give exactly one of"),
    (serving(theta_deg=None), -32602, "theta_deg"),
    (
        request("reconfigure", users={"sinr_db": 0, "channel": {"re": [[1]], "im": [[0]]}}),
        -32602,
        "users[0].channel: has shape [1, 1]",
    ),
    (serving(), -32001, "users[0] and users[1] conflict"),
    (request("apply", states=STATES[1:]), -32602, "states: has shape [15, 16]"),
    (request("apply", states=[*STATES[1:], [0]]), -32602, "states: must be numbers in rows"),
    (request("apply", states=[*STATES[1:], [256] * 16]), -32602, "states[15][0]: 256"),
    (request("apply", states=[[-1] * 16] * 16), -32602, "states[0][0]: -1"),
    (request("apply", states=[[0.5] * 16] * 16), -32602, "states: must hold whole"),
    (request("apply", states=[[True] * 16] * 16), -32602, "states: must hold numbers"),
    (request("apply", states=STATES, precoders=[1, 2]), -32602, "precoders: must be a complex"),
    (request("apply", states=STATES, precoders={"re": [[1]], "im": [[1]]}), -32602, "precoders:"),
    (
        request("apply", states=STATES, precoders={"re": [float("nan")] * 16, "im": [0] * 16}),
        -32602,
        "precoders: must hold finite",
    ),
    (request("trim", received={"re": 1, "im": 0}), -32602, "no precoders"),
    (request("measure"), -32602, "nothing is being transmitted"),
]


@pytest.mark.parametrize(("body", "code", "words"), CASES, ids=range(len(CASES)))
def test_a_bad_request_is_refused(shared_daemon, client, body, code, words):
    generation = client.status()["generation"]
    error = raw_request(shared_daemon.endpoint, body)["error"]
    assert words in error["message"]
    assert error["code"] == code
    assert error["data"]["kind"] == ("infeasible" if code == -32001 else "invalid")
    assert client.current().generation == generation
