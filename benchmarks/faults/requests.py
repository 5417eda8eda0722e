"""Generated requests for every command that `rpc.discover` lists, so new ones are covered too.

A *bad* request breaks the protocol or its command's schema, and must be refused. An *odd* one keeps
to the schema with extreme values, and so reaches the handler, which may accept it. Neither may get
an internal error, and none that is refused may change the state or write to the store.
"""

import itertools
import json
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path

import zmq
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import seed as seeded
from hypothesis import strategies as st

from tests.support import SMALL_APERTURE, RunningDaemon, users_at

BAD_FOR_EACH_ODD = 25
SECTIONS = {"aperture": SMALL_APERTURE, "limits": {"solve_s": 5.0}}
_EXAMPLES_AT_ONCE = 500
_GENERATE_ONLY = settings(
    phases=[Phase.generate], suppress_health_check=list(HealthCheck), deadline=None, database=None
)
_WRONG_TYPE = {
    "integer": ("1", True, 0.5),
    "number": ("1.0", False),
    "boolean": (1, "true"),
    "string": (7, True),
}
_PAST_BOUND = {"minimum": -1, "exclusiveMinimum": 0, "maximum": 1}
_STRIPS, _ELEMENTS = SMALL_APERTURE.values()
_TEXT = st.text(max_size=12) | st.sampled_from(["../../x", "/", "a\nb", "\0", "'; --", "{0}%s"])
_NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-3, 300)
_JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | _TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_TEXT, inner, max_size=3),
    max_leaves=5,
)
# No schema admits these, not even by the allowances made for MATLAB.
_FITS_NOTHING = st.one_of(
    st.sampled_from([float("nan"), float("inf"), -float("inf"), [[None]], [{}, ""], "\ud800"]),
    _JUNK.map(lambda junk: {"?": junk}),
    _JUNK.map(lambda junk: [junk, {"?": None}]),
)
_SHAPES = [(_STRIPS, _ELEMENTS), (_STRIPS, 2), (2, 2), (1, 1), (_STRIPS, 0), (0, 0)]


def _grid(shape: tuple[int, int], first: float, rest: float) -> list:
    return [[rest if i or j else first for j in range(shape[1])] for i in range(shape[0])]


def _values(schema: dict, known: dict, odd: bool) -> st.SearchStrategy:
    """Values that keep to a JSON schema. With `odd`, optional keys are filled in too."""
    if "$ref" in schema:
        return _values(known[schema["$ref"].rpartition("/")[2]], known, odd)
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return st.one_of([_values(choice, known, odd) for choice in choices])
    if "enum" in schema or "const" in schema:
        return st.sampled_from(schema.get("enum") or [schema["const"]])
    shapes, kind = st.sampled_from(_SHAPES), schema.get("type")
    if schema.get("title") == "User":
        return _users(schema, known, odd)
    if schema.get("title") == "integer array":
        return st.builds(_grid, shapes, st.integers(-1, 256), st.integers(0, 255))
    if schema.get("title") == "complex array":
        grids = st.builds(_grid, shapes, _NUMBERS, st.floats(-1, 1))
        return grids.map(lambda grid: {"re": grid, "im": grid})
    if kind == "object":
        fields = {k: _values(v, known, odd) for k, v in schema.get("properties", {}).items()}
        required = {name: fields.pop(name) for name in schema.get("required", ())}
        some = (
            st.lists(st.sampled_from(sorted(fields)), max_size=3) if odd and fields else st.just([])
        )
        return some.flatmap(
            lambda names: st.fixed_dictionaries(required | {n: fields[n] for n in names})
        )
    if "prefixItems" in schema:
        return st.tuples(*(_values(item, known, odd) for item in schema["prefixItems"])).map(list)
    if kind == "array":
        items = _values(schema.get("items", {}), known, odd)
        return st.lists(
            items, min_size=schema.get("minItems", 0), max_size=schema.get("maxItems", 3)
        )
    low = schema.get("minimum", schema.get("exclusiveMinimum"))
    high = schema.get("maximum", schema.get("exclusiveMaximum"))
    if kind == "integer":
        return st.integers(low and int(low), high and int(high))
    if kind == "number":
        return st.floats(low, high, allow_nan=False, allow_infinity=False)
    return {"string": _TEXT, "boolean": st.booleans(), "null": st.none()}.get(kind, _JUNK)


def _users(schema: dict, known: dict, odd: bool) -> st.SearchStrategy:
    """A user has exactly one place, which its schema cannot say."""
    plain = st.sampled_from(users_at(-30, 0, 30))
    places = (["range_m", "theta_deg"], ["position_m"], ["channel"])
    shapes = [schema | {"title": "", "required": ["sinr_db", *place]} for place in places]
    return st.one_of(plain, *(_values(shape, known, False) for shape in shapes)) if odd else plain


def _params_schema(method: dict) -> dict:
    return {
        "type": "object",
        "properties": {param["name"]: param["schema"] for param in method["params"]},
        "required": [param["name"] for param in method["params"] if param["required"]],
    }


def _breaches(schema: dict) -> list:
    """Values of the wrong type or out of range, for a field of one simple type."""
    branches = [each for each in schema.get("anyOf", [schema]) if each.get("type") != "null"]
    field = branches[0] if len(branches) == 1 else {}
    values = list(_WRONG_TYPE.get(field.get("type"), ()))
    values += [field[key] + step for key, step in _PAST_BOUND.items() if key in field]
    if "maxLength" in field:
        values.append("x" * (field["maxLength"] + 1))
    return [*values, "no such choice"] if "enum" in field else values


def _body(method: str, params) -> bytes:
    return json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode()


def _spoiled(name: str, schema: dict, params: dict, misfit, junk, noise: bytes, at: int) -> list:
    """The bad requests that one fair request gives. Drawing each alone would take far longer."""
    fields, fair = schema["properties"], _body(name, params)
    changes = [{f"?{noise.hex()}": junk}, *({field: misfit} for field in fields)]
    for field, described in fields.items():
        if breaches := _breaches(described):
            changes.append({field: breaches[at % len(breaches)]})
    bodies = [_body(name, params | change) for change in changes]
    bodies += [_body(name, {k: v for k, v in params.items() if k != r}) for r in schema["required"]]
    key = ("jsonrpc", "id", "method", "params", "other")[at % 5]
    return [
        *bodies,
        json.dumps(json.loads(fair) | {key: misfit}).encode(),
        _body(f"?{junk}", params),
        fair[: at % len(fair)] + noise.replace(b"}", b""),
        b"[%s,%s]" % (bodies[at % len(bodies)], json.dumps(junk).encode()),
        fair[:-1] + b',"x":' + b"[" * (at % 100) + b"]" * (at % 100) + b"}",
        noise,
    ]


def request_strategies(document: dict) -> tuple[st.SearchStrategy, st.SearchStrategy]:
    """Lists of bad requests, and lists of odd ones, as bytes."""
    known, bad, odd = document["components"]["schemas"], [], []
    spoilers = (_FITS_NOTHING, _JUNK, st.binary(max_size=40), st.integers(0, 10**6))
    for method in document["methods"]:
        schema, name = _params_schema(method), st.just(method["name"])
        fair = _values(schema, known, odd=False)
        bad.append(st.builds(_spoiled, name, st.just(schema), fair, *spoilers))
        if schema["properties"]:
            body = st.builds(_body, name, _values(schema, known, odd=True))
            odd.append(body.map(lambda each: [each]))
    return st.one_of(bad), st.one_of(odd)


def distinct_requests(strategy: st.SearchStrategy, count: int, seed: int) -> list[bytes]:
    found: dict[bytes, None] = {}
    rounds = itertools.count(seed * 10**9)
    while len(found) < count:

        @seeded(next(rounds))
        @settings(_GENERATE_ONLY, max_examples=min(_EXAMPLES_AT_ONCE, count // 10 + 10))
        @given(strategy)
        def draw(bodies: list[bytes]) -> None:
            found.update(dict.fromkeys(bodies))

        draw()
    return list(found)[:count]


class _Judge:
    def __init__(self, daemon: RunningDaemon, link: zmq.Socket, store: sqlite3.Connection) -> None:
        self.daemon, self.link, self.store = daemon, link, store
        self.figures, self.faults = Counter(), []
        self.settle()

    def settle(self) -> None:
        """End any lease or job that a request began, and serve two users again."""
        client = self.daemon.client
        token = client.call("lease.acquire", holder="fuzzer", take_over=True)["lease"]
        client.call("lease.release", lease=token)
        for job in client.status()["jobs"]:
            client.cancel_job(job["job"])
        client.reconfigure(users_at(-20, 25))
        self.before = self.state()

    def state(self) -> tuple:
        status = self.daemon.client.status()
        writes = self.store.execute("PRAGMA data_version").fetchone()
        return writes, *(status[name] for name in ("generation", "table", "lease", "jobs"))

    def send(self, body: bytes, sort: str) -> None:
        self.link.send(body)
        decoded = json.loads(self.link.recv())  # raises if the daemon has crashed or hangs
        errors = [each.get("error") for each in (decoded if type(decoded) is list else [decoded])]
        kinds = {error["data"]["kind"] if error else "accepted" for error in errors}
        self.figures.update([f"{sort} requests", f"{sort}: {min(kinds)}"])
        changed = self.state() != self.before
        wrong = {"internal", "storage", "solver"} | ({"accepted"} if sort == "bad" else set())
        if kinds & wrong or (changed and "accepted" not in kinds):
            self.faults.append(f"{body!r:.600} gave {decoded!r:.300}; state changed: {changed}")
        if changed:
            self.settle()


def run(folder: Path, count: int, seed: int) -> tuple[dict, list[str]]:
    daemon = RunningDaemon(folder, SECTIONS)
    store_uri = f"file:{folder}/state/dmactl.sqlite?mode=ro"
    try:
        with (
            zmq.Context.instance().socket(zmq.REQ) as link,
            closing(sqlite3.connect(store_uri, uri=True)) as store,
        ):
            link.linger, link.rcvtimeo = 0, 120_000
            link.connect(daemon.endpoint)
            judge, document = _Judge(daemon, link, store), daemon.client.call("rpc.discover")
            bad, odd = request_strategies(document)
            for body in distinct_requests(odd, count // BAD_FOR_EACH_ODD, seed):
                judge.send(body, "odd")
            for body in distinct_requests(bad, count, seed):
                judge.send(body, "bad")
    finally:
        daemon.stop()
    if "Traceback" in (log := daemon.log()):
        judge.faults.append(f"the log has a traceback: {log[log.index('Traceback') :][:3000]}")
    return {"commands": len(document["methods"])} | dict(
        sorted(judge.figures.items())
    ), judge.faults
