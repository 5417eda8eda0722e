"""The template board: worked examples, published protocols, and mistakes in its keys."""

import re
import tomllib
from contextlib import closing

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from dmactl.errors import HardwareError, InvalidError
from dmactl.testbed.backends.hardware import HardwareBackend
from dmactl.testing import check_driver
from dmactl_drivers.boards.template_codes import CHECKSUMS, message, unspell
from dmactl_drivers.boards.template_settings import TemplateSettings
from dmactl_simulator.emulators import PtyPort
from dmactl_simulator.emulators.boards.open_source_ris import RisEmulator
from dmactl_simulator.emulators.boards.template import TemplateEmulator
from tests.support import ROOT
from tests.testbed.benches import config_of

BOARD = {"driver": "template", "address": "/dev/example", "timeout_s": 20}
PUBLISHED = {
    path.stem: tomllib.loads(path.read_text())["backend"]["boards"][0]
    for path in sorted((ROOT / "examples" / "boards").glob("*.toml"))
}
ON = [1, 1, 0, 0, 0, 0, 0, 0, 0, 1]


def sent(codes, **keys):
    described = TemplateSettings(**BOARD | {"outputs": len(codes)} | keys)
    return message(
        described, described.prefix or "".join(described.bank_prefixes[:1]), np.array(codes)
    )


@pytest.mark.parametrize(
    ("codes", "keys", "expected"),
    [
        (ON, {"bits": 1, "encoding": "hex"}, b"C040"),
        (ON, {"bits": 1, "encoding": "bytes", "bit_order": "lsb-first"}, b"\x03\x02"),
        (ON, {"bits": 1, "encoding": "bits", "last_output_first": True}, b"1000000011"),
        ([1, 2, 3, 0], {"bits": 2, "encoding": "bytes", "bit_order": "lsb-first"}, b"\x39"),
        ([1, 6], {"bits": 3, "encoding": "bits", "separator": ","}, b"001,110"),
        ([1, 6], {"bits": 8, "encoding": "bytes", "bit_order": "lsb-first"}, b"\x80\x60"),
        ([0xABC, 1], {"bits": 12, "encoding": "bytes", "byte_order": "little"}, b"\xbc\n\x01\0"),
        ([0xABC, 1], {"bits": 12, "encoding": "bytes", "width": 12}, b"\xab\xc0\x01"),
        ([0xABC, 1], {"bits": 12, "encoding": "lower-hex", "separator": " "}, b"0abc 0001"),
        ([7, 255], {"bits": 8, "encoding": "decimal", "width": 3, "prefix": [2]}, b"\x02007255"),
        (
            [7, 255],
            {"bits": 8, "encoding": "decimal", "separator": ",", "prefix": "{x}", "suffix": "%s"},
            b"{x}7,255%s",
        ),
        (  # A Modbus request that is quoted everywhere: read one register of unit 1.
            [0, 0, 0, 1],
            {"bits": 8, "encoding": "bytes", "prefix": [1, 3], "checksum": "crc16-modbus"}
            | {"byte_order": "little"},
            bytes.fromhex("01 03 00 00 00 01 84 0A"),
        ),
        (  # "A" ^ "1" ^ "0" is 0x40
            [1, 0],
            {"bits": 1, "encoding": "bits", "prefix": "$A", "checksum": "xor8"}
            | {"checksum_skip": 1, "checksum_prefix": "*", "suffix": "\r\n"},
            b"$A10*40\r\n",
        ),
    ],
)
def test_worked_examples(codes, keys, expected):
    assert sent(codes, **keys) == expected


def test_checksums_give_their_catalogued_check_values():
    found = [function(b"123456789") for _, function in CHECKSUMS.values()]
    assert found == [0xDD, 0x31, 0xF4, 0x29B1, 0x31C3, 0x4B37, 0xCBF43926]


@settings(max_examples=150)
@given(
    st.fixed_dictionaries(
        {
            "outputs": st.integers(1, 19),
            "bits": st.sampled_from([1, 2, 3, 4, 8, 10, 12, 16]),
            "encoding": st.sampled_from(["hex", "lower-hex", "bits", "bytes", "decimal"]),
            "last_output_first": st.booleans(),
        },
        optional={
            "separator": st.just(", "),
            "width": st.sampled_from([3, 5, 12, 16]),
            "bit_order": st.just("lsb-first"),
            "byte_order": st.just("little"),
            "checksum": st.sampled_from(list(CHECKSUMS)),
        },
    ),
    st.randoms(),
)
def test_the_driver_and_the_emulator_spell_alike(keys, random):
    keys |= {"prefix": "<", "suffix": ">", "reply": "!", "read_query": "<<?>>", "read_suffix": ";"}
    try:
        described = TemplateSettings(**BOARD | keys)
    except ValidationError:
        assume(False)
    emulator = TemplateEmulator(described.model_dump(), described.outputs)
    codes = [random.randrange(described.levels) for _ in range(described.outputs)]
    assert emulator.receive(message(described, "<", np.array(codes))) == b"!"
    assert emulator.outputs.tolist() == codes
    assert unspell(described, emulator.receive(b"<<?>>")[:-1]).tolist() == codes


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_surfaces_pass_the_check(name):
    check_driver(PUBLISHED[name] | {"timeout_s": 20, "start_s": 0}, idle_s=0)


def test_the_published_surfaces_get_the_messages_that_their_sources_give():
    uno, leonardo = (
        sent(np.eye(96, dtype=int)[9], **PUBLISHED[n]) for n in ("uno-96", "leonardo-96")
    )
    assert (uno, leonardo) == (b"\0\x40" + bytes(10), b"\1\1\0\x40" + bytes(10))
    tile = sent([1, 0] * 256, **PUBLISHED["openris"])
    assert len(tile) == 1025
    assert re.fullmatch(rb"01(1 0 ){255}1 0", tile)


def test_it_drives_the_open_source_ris_and_catches_a_spoiled_digit(tmp_path):
    with PtyPort(RisEmulator({}, 256), tmp_path / "tty") as port:
        board = PUBLISHED["open-source-ris"] | {"address": port.address, "timeout_s": 20}
        with closing(HardwareBackend(config_of(board, shape=(16, 16), states=2))) as backend:
            backend.open()
            assert backend.links()[0]["identity"] == "#SerNo:   1"
            codes = np.random.default_rng(0).integers(2, size=(16, 16))
            assert backend.write(codes, None) == "acknowledged"
            assert (port.device.outputs == codes.ravel()).all()
            receive = port.device.receive
            port.device.receive = lambda data: receive(data.replace(b"xF", b"xE"))
            with pytest.raises(HardwareError, match="output 4 reads back 0"):
                backend.write(np.ones((16, 16), dtype=int), None)


@pytest.mark.parametrize(("reply", "delivery"), [("OK", "acknowledged"), ("", "unconfirmed")])
def test_delivery_is_honest_and_a_refusal_is_seen_at_once(tmp_path, reply, delivery):
    keys = BOARD | {"outputs": 24, "bits": 8, "encoding": "hex", "suffix": "\n"}
    device = TemplateEmulator(TemplateSettings(**keys, reply="OK\r\n").model_dump(), 24)
    with PtyPort(device, tmp_path / "tty") as port:
        board = keys | {"address": port.address, "reply": reply}
        with closing(HardwareBackend(config_of(board))) as backend:
            backend.open()
            for code in (1, 2, 3):
                assert backend.write(np.full((4, 6), code), None) == delivery
            device.keys["reply"] = "E"
            if reply:
                with pytest.raises(HardwareError, match="answered a pattern with b'E'"):
                    backend.write(np.full((4, 6), 4), None)


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("encoding", {"encoding": "base64"}),
        ("prefix", {"prefix": [256]}),
        ("prefix", {"prefix": "→"}),
        ("suffix", {"suffix": r"\r\n"}),
        ("reply", {"reply": "x" * 300}),
        ("width", {"width": 4}),
        ("separator", {"separator": "a"}),
        ("separator", {"encoding": "decimal", "suffix": "\n"}),
        ("suffix", {"encoding": "decimal", "separator": " "}),
        ("byte_order", {"byte_order": "little"}),
        ("bit_order", {"encoding": "bits", "bits": 1, "bit_order": "lsb-first"}),
        ("checksum", {"checksum": "md5"}),
        ("checksum_skip", {"checksum": "sum8", "checksum_skip": 1}),
        ("checksum_prefix", {"checksum_prefix": "*"}),
        ("read_prefix", {"read_prefix": "#"}),
        ("bank_prefixes", {"bank_prefixes": list("abcde")}),
        ("flow_control", {"encoding": "bytes", "flow_control": "xon-xoff"}),
    ],
)
def test_a_mistake_is_refused_by_its_key(key, keys):
    with pytest.raises(InvalidError, match=rf"backend\.boards\[0\](\.|: ){key}\b"):
        config_of(BOARD | {"outputs": 24, "bits": 8, "encoding": "hex"} | keys)
