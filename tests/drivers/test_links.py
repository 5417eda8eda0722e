"""Every kind of link, through the real pyserial and pyvisa."""

import errno
import fcntl
import logging
import os
import socket
import socketserver
import struct
import termios
import threading
import time

import pytest
import serial

from dmactl_drivers.errors import LinkError, LinkTimeoutError, ProtocolError
from dmactl_drivers.links import Backoff, LinkSettings, get_in_step, make_link
from dmactl_drivers.links.diagnosis import open_failure
from dmactl_simulator.emulators import LineDevice, PtyPort, TcpPort
from tests.support import wait_until

BLOCK = bytes(range(256)) * 100


class Parrot(LineDevice):
    def __init__(self):
        self.released = threading.Event()

    def answer(self, line):
        if line == "slow":
            self.released.wait(30)
        return {"block": BLOCK, "half": b"hal"}.get(line, line.upper())


def link_to(address, **settings):
    return make_link(LinkSettings(address, **{"timeout_s": 20, **settings}))


@pytest.fixture(params=["address", "visa_resource", "tcp", "url"])
def served(request, tmp_path):
    over_tcp = request.param in ("tcp", "url")
    with TcpPort(Parrot()) if over_tcp else PtyPort(Parrot(), tmp_path / "tty") as port:
        yield port, getattr(port, request.param, port.address)


def test_lines_and_binary_blocks_arrive_whole(served):
    with link_to(served[1]) as link:
        link.write(b"one\nblock\ntwo\n")
        assert link.read_line() == "ONE"
        assert link.read_exactly(len(BLOCK)) == BLOCK
        assert link.read_line() == "TWO"
        assert (link.bytes_sent, link.bytes_received) == (14, len(BLOCK) + 8)


def test_half_a_line_is_a_timeout_and_is_gone_after_resynchronising(served):
    with link_to(served[1]) as link:
        link.write_line("half")
        assert link.read_exactly(1) == b"h"
        with pytest.raises(LinkTimeoutError, match="only b'al'"):
            link.read_line(timeout_s=0.05)
        link.resynchronise()
        assert link.query("next") == "NEXT"


def test_a_late_answer_on_a_socket_is_not_taken_for_the_next():
    with TcpPort(Parrot()) as port, link_to(port.address) as link:
        with pytest.raises(LinkTimeoutError):
            link.query("slow", timeout_s=0.05)
        link.resynchronise()
        port.device.released.set()
        assert link.query("next") == "NEXT"


def test_an_unplugged_link_closes_and_opens_again_under_the_same_name(served):
    port, address = served
    with link_to(address) as link:
        assert link.query("a") == "A"
        port.unplug()
        with pytest.raises(LinkError, match="lost"):
            link.query("b")
        assert not link.is_open
        with pytest.raises(LinkError, match=r"does not exist|refused the connection"):
            link.open()
        port.plug()
        link.open()
        assert link.query("c") == "C"


def test_a_second_link_is_refused(served):
    with link_to(served[1]) as link:
        with pytest.raises(LinkError, match="in use"):
            link_to(served[1]).open()
        assert link.query("still") == "STILL"


@pytest.mark.parametrize("kind", ["address", "visa_resource"])
def test_a_port_locked_by_another_program_is_refused(tmp_path, kind):
    with (
        PtyPort(Parrot(), tmp_path / "tty") as port,
        serial.Serial(port.address, exclusive=True),
        pytest.raises(LinkError, match="in use"),
    ):
        link_to(getattr(port, kind)).open()


@pytest.mark.parametrize("kind", ["address", "visa_resource"])
def test_a_port_is_exclusive_while_it_is_held_and_obeys_xon_and_xoff(tmp_path, kind):
    def is_exclusive():  # Root may open it all the same, so the flag is read: TIOCGEXCL.
        return any(fcntl.ioctl(other, 0x80045440, bytes(4)))

    with PtyPort(Parrot(), tmp_path / "tty") as port:
        other = os.open(port.address, os.O_RDWR | os.O_NOCTTY)
        with link_to(getattr(port, kind), flow_control="xon-xoff") as link:
            port.send(b"\x13\x11")
            assert link.query("a") == "A"
            assert is_exclusive()
        assert not is_exclusive()
        fcntl.ioctl(other, termios.TIOCEXCL)  # as a killed daemon leaves it
        wait_until(lambda: not is_exclusive())
        os.close(other)


def test_commands_keep_their_pause():
    with link_to("loop://", command_pause_s=0.02) as link:
        started = time.monotonic()
        assert [link.query(word) for word in "abc"] == list("abc")
        assert time.monotonic() - started >= 0.04


@pytest.mark.parametrize("stale", [b"1.2340\n", b"OLD\nOLD\n", b"WHO\n", b"\xff\x00", b"0\n" * 50])
def test_getting_in_step_leaves_no_reply_behind(served, stale):
    port, address = served
    port.faults.at_open = stale
    with link_to(address) as link:
        assert get_in_step(link, lambda: link.query("who")) == "WHO"
        assert link.query("next") == "NEXT"


def test_a_device_that_only_chatters_while_it_starts_is_waited_for():
    def greet():
        if (reply := link.query("who")) != "WHO":
            raise ProtocolError(reply)
        return reply

    replies = iter(["booting"] * 4)
    with TcpPort(Parrot()) as port, link_to(port.address) as link:
        port.device.answer = lambda line: next(replies, line.upper())
        assert get_in_step(link, greet) == "WHO"


def test_a_device_with_a_prompt_or_a_single_handshake_is_still_greeted():
    def handshake():
        if (reply := link.query("hello").lstrip("> ")) != "HELLO":
            raise ProtocolError(reply)
        return reply

    replies = iter([b"HELLO\n", *[b"ALREADY\n"] * 9])
    for answer in (lambda _: b"HELLO\n> ", lambda _: next(replies)):
        with TcpPort(Parrot()) as port, link_to(port.url) as link:
            port.device.answer = answer
            assert get_in_step(link, handshake) == "HELLO"


class HislipParrot(socketserver.StreamRequestHandler):
    """Just enough of HiSLIP, IVI-6.1. A reply ends with its DataEND message, and has no LF."""

    def handle(self):
        while header := self.rfile.read(16):
            _, kind, _, parameter, length = struct.unpack("!2sBBIQ", header)
            payload = self.rfile.read(length)
            # Initialize, AsyncInitialize, AsyncMaximumMessageSize, DataEND, and a device clear
            kind, parameter, payload = {
                0: (1, 0x01000001, b""),
                17: (18, 0, b""),
                15: (16, 0, payload),
                7: (7, parameter, payload.strip().upper()),
                19: (23, 0, b""),
                8: (9, 0, b""),
                4: (5, 0, b""),
            }[kind]
            self.wfile.write(
                struct.pack("!2sBBIQ", b"HS", kind, kind == 5, parameter, len(payload)) + payload
            )


def test_end_ends_a_reply():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), HislipParrot) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        with link_to(f"TCPIP::127.0.0.1::hislip0,{server.server_address[1]}::INSTR") as link:
            assert get_in_step(link, lambda: link.query("who")) == "WHO"
            link.write_line("list")
            assert (link.read_exactly(1), link.read_line()) == (b"L", "IST")
        server.shutdown()


def test_an_absent_hislip_instrument_logs_no_traceback(caplog):
    with TcpPort(Parrot()) as port, caplog.at_level(logging.WARNING):
        port.unplug()
        with pytest.raises(LinkError, match="refused the connection"):
            link_to(f"TCPIP::127.0.0.1::hislip0,{port.port_number}::INSTR").open()
    assert not caplog.records


def test_a_write_that_nobody_reads_times_out(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as deaf, PtyPort(Parrot(), tmp_path / "t") as pty:
        for address in (f"TCPIP::127.0.0.1::{deaf.getsockname()[1]}::SOCKET", pty.address):
            with (
                link_to(address, timeout_s=0.1) as link,
                pty.lock,
                pytest.raises(LinkTimeoutError, match="not taking data"),
            ):
                link.write(bytes(30_000_000 if "::" in address else 100_000))


def test_text_cannot_smuggle_in_a_second_command():
    with link_to("loop://") as link:
        with pytest.raises(ProtocolError, match="one line"):
            link.write_line("name\n*RST")
        assert link.bytes_sent == 0


def test_the_wire_log_has_one_line_for_each_transfer(tmp_path):
    with link_to("loop://", wire_log=tmp_path / "wire.log") as link:
        link.write(b"a\xff\n")
        link.read_exactly(3)
    events = [line.split(" ", 1)[1] for line in (tmp_path / "wire.log").read_text().splitlines()]
    assert events == ["open ", r"> 'a\xff\n'", r"< 'a\xff\n'", "close "]


def test_failures_to_open_name_the_remedy(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(LinkError, match="not a serial port"):
        link_to(str(tmp_path / "file")).open()
    with pytest.raises(LinkError, match="visa_library"):
        link_to("ASRL/dev/null::INSTR", visa_library=str(tmp_path / "libvisa.so")).open()
    denied = serial.SerialException(errno.EACCES, "could not open port")
    assert "usermod -aG dialout" in str(open_failure(str(tmp_path / "absent"), denied))


def test_backoff_doubles_up_to_its_ceiling_and_starts_again():
    backoff = Backoff(0.5, 3)
    assert [backoff.next_delay_s() for _ in range(5)] == [0.5, 1, 2, 3, 3]
    backoff.reset()
    assert backoff.next_delay_s() == 0.5
