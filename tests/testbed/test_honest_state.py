"""When a board fails, what is said of it is what its pins show."""

import threading

import numpy as np
import pytest

from dmactl.errors import HardwareError
from dmactl.testbed.backends import hardware
from tests.support import wait_until
from tests.testbed.benches import BOARDS, SCPI, config_of, native, watch_outputs

OLD = np.arange(24).reshape(4, 6)
NEW = OLD + 100
QUICK = {"timeout_s": 0.05, "connect_timeout_s": 0.05}


def start(backend, codes=OLD):
    backend.open()
    backend.resume(codes, None)
    wait_until(lambda: backend.delivery() != "unknown")


def spoil(board, old, new, times=1):
    """Change bytes on their way to an emulator, as noise would."""
    receive, left = board.receive, [times]

    def spoiled(data):
        if old in data and left[0]:
            left[0] -= 1
            data = data.replace(old, new, 1)
        return receive(data)

    board.receive = spoiled
    return left


def test_no_output_moves_when_another_board_is_found_missing(bench):
    emulation, backend = bench(native("left"), native("right"), poll_s=3600)
    start(backend)
    moves = watch_outputs(emulation.boards["left"])
    emulation.ports["right"].unplug()
    with pytest.raises(HardwareError, match="left holds the previous pattern") as refusal:
        backend.write(NEW, None)
    assert refusal.value.data["boards"] == {"left": "previous", "right": "unknown"}
    assert moves == []


@pytest.mark.parametrize("has_previous", [True, False])
def test_a_board_that_fails_after_another_took_the_pattern(bench, has_previous):
    duke = BOARDS["duke-a"] | {"name": "right", "chips": 2, "timeout_s": 3, "connect_timeout_s": 3}
    emulation, backend = bench(native("left"), duke, poll_s=3600)
    start(backend) if has_previous else backend.open()
    moves = watch_outputs(emulation.boards["left"])
    # It cannot stage, so this shows only in the last step.
    right = emulation.boards["right"]
    right.receive = lambda _: b"<what?>"
    with pytest.raises(HardwareError) as refusal:
        backend.write(NEW, None)
    left = "previous" if has_previous else "new"
    assert refusal.value.data["boards"] == {"left": left, "right": "unknown"}
    assert [move[0] for move in moves] == ([100, 0] if has_previous else [100])
    assert backend.delivery() == "unknown"
    if has_previous:
        del right.receive
        emulation.ports["right"].reboot()
        wait_until(lambda: backend.delivery() == "acknowledged")
        assert (emulation.antenna.codes == OLD).all()


def test_boards_are_written_at_the_same_time(bench):
    emulation, backend = bench(native("left"), native("right"))
    both_applying = threading.Barrier(2, timeout=15)
    met = []
    for board in emulation.boards.values():
        board.on_change = lambda: met.append(both_applying.wait())
    backend.open()
    assert backend.write(NEW, None) == "acknowledged"
    assert sorted(met) == [0, 1]


def test_a_pattern_whose_answer_was_lost_is_taken_back(bench):
    emulation, backend = bench(native("only", 24, **QUICK), poll_s=3600)
    start(backend)
    emulation.ports["only"].faults.mute = True
    with pytest.raises(HardwareError, match="no answer"):
        backend.write(NEW, None)
    assert backend.delivery() == "unknown"
    wait_until(lambda: (emulation.antenna.codes == NEW).all())
    emulation.ports["only"].faults.mute = False
    wait_until(lambda: backend.delivery() == "acknowledged")
    assert (emulation.antenna.codes == OLD).all()


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("open-source-ris", b"!0xFF", b"!0x7F"),
        ("duke-a", b"<32784", b"<32704"),
        ("qdac2", b"volt 0.030000", b"volt 0.080000"),
        ("basel", b"1 806", b"1 906"),
    ],
)
def test_a_digit_spoiled_into_another_is_never_acknowledged(bench, name, old, new):
    patience = {"timeout_s": 1.0} if name == "qdac2" else {}  # how long it waits for a slew
    emulation, backend = bench(BOARDS[name] | patience, poll_s=3600)
    backend.open()
    faults_left = spoil(emulation.boards["board0"], old, new)
    assert backend.write(np.ones((4, 6), dtype=int), None) == "acknowledged"
    assert faults_left == [0]
    assert (emulation.antenna.codes == 1).all()


def test_another_board_on_the_same_port_is_not_given_the_pattern(bench):
    emulation, backend = bench("open-source-ris")
    start(backend, np.ones((4, 6), dtype=int))
    port, board = emulation.ports["board0"], emulation.boards["board0"]
    port.unplug()
    board.reboot()
    board.serial_number = 99
    port.plug()
    wait_until(lambda: "serial number 99', but was" in backend.links()[0]["detail"])
    assert backend.delivery() == "unknown"
    assert not board.outputs.any()


def test_the_configured_identity_is_required(bench):
    emulation, _ = bench("qdac2")
    keys = emulation.keys["backend"]["boards"][0] | {"identity": "QDAC-II, 7,"}
    backend = hardware.HardwareBackend(config_of(keys))
    backend.open()
    link = backend.links()[0]
    backend.close()
    assert not link["healthy"]
    assert "not 'QDAC-II, 7,'" in link["detail"]


def test_a_voltage_changed_behind_our_back_is_put_right(bench):
    emulation, backend = bench("qdac2")
    start(backend)
    with emulation.ports["board0"].lock:
        emulation.boards["board0"].drive(9.0, 5)
    wait_until(lambda: (emulation.antenna.codes == OLD).all())
    assert backend.links()[0]["reconnections"] == 1


def test_a_source_that_cannot_answer_is_unconfirmed(bench):
    mute = SCPI | {"read_voltage": "", "error_query": "", "identity_query": ""}
    emulation, backend = bench(native("left", full_scale_v=5.0), mute)
    backend.open()
    assert backend.write(NEW, None) == "unconfirmed"
    assert [link["delivery"] for link in backend.links()] == ["acknowledged", "unconfirmed"]
    wait_until(lambda: (emulation.antenna.codes == NEW).all())


def test_a_refused_command_is_reported_and_nothing_is_switched_on(bench):
    emulation, backend = bench("scpi")
    backend.open()
    spoil(emulation.boards["board0"], b"VOLT 3.0000", b"VOLT 30.000", times=9)
    with pytest.raises(HardwareError, match="Data out of range"):
        backend.write(NEW, None)
    assert not emulation.boards["board0"].outputs.any()


def test_a_pattern_that_cannot_be_resumed_is_not_vouched_for(bench):
    emulation, backend = bench("native")
    start(backend)
    backend.resume(OLD + 1000, None)
    assert backend.delivery() == "unknown"
    assert (emulation.antenna.codes == OLD).all()


def test_closing_leaves_the_outputs_and_frees_the_port(bench, tmp_path):
    emulation, backend = bench("native", wire_log_dir="logs")
    start(backend)
    backend.close()
    assert (emulation.antenna.codes == OLD).all()
    log = (tmp_path / "wire-logs" / "board0.log").read_text()
    assert "emulated native board" in log
    assert log.endswith("close \n")
