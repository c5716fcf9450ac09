"""How lines reach the bridge: their ends, a serial port, and a TCP port."""

import os
import select
import socket
import struct
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cipherloop_core.errors import InfeasibleError, InputError
from encrypted_runtime.deployment import ports
from encrypted_runtime.deployment.lines import LONGEST_LINE, open_rig, split_lines
from tests.support import examples

ENDS = [
    b"\r",
    b"\n",
    b"\r\n",
    b"\n\r",
    b"\0",
    b"\0\0",
    b"\n\0\0",
    b"\r\n\0",
    b"\0\0\r\n",
    b"\r\0\n",
]
BAUD = 115_200


def split(*pieces):
    return list(split_lines(iter([*pieces, b""]).__next__))


@examples(200)
@given(st.lists(st.sampled_from(ENDS), min_size=4, max_size=4), st.sets(st.integers(1, 30)))
def test_each_line_comes_once_however_it_ends_and_is_cut(ends, cuts):
    lines = [b"1", b"2,3", b"4;5", b"6:7"]
    data = b"".join(line + end for line, end in zip(lines, ends, strict=True))
    edges = [0, *sorted(cuts), None]
    assert split(*filter(None, map(data.__getitem__, map(slice, edges, edges[1:])))) == lines


@pytest.mark.parametrize("end", [b"\r", b"\n", b"\r\n", b"\n\r", b"\n\0\0"])
def test_an_empty_line_is_a_line(end):
    data = end + b"1" + end + end + b"2"
    assert split(data) == split(*(bytes([byte]) for byte in data)) == [b"", b"1", b"", b"2"]


@pytest.mark.parametrize("end", [b"\r", b"\n", b"\0"])
def test_a_line_does_not_wait_for_the_rest_of_its_end(end):
    assert next(split_lines([b"\0\0" + b"1" + end].pop)) == b"1"


def test_an_overlong_line_is_one_line_of_bounded_length():
    assert split(*[b"1" * 5000] * 4, b"1\n2\n") == [b"1" * (LONGEST_LINE + 1), b"2"]


@pytest.fixture
def terminal():
    """The rig's end of a pseudo-terminal, and a way to open the bridge's end."""
    if sys.platform == "win32":
        pytest.skip("needs a pseudo-terminal")
    import tty

    near, far = os.openpty()
    tty.setraw(far)
    told = []

    def write(data):
        os.write(near, data)
        assert select.select([far], [], [], 30)[0]

    yield SimpleNamespace(
        open=lambda baud=BAUD: open_rig(os.ttyname(far), baud, None, told.append),
        near=near,
        write=write,
        read=lambda: os.read(near, 100),
        told=told,
    )
    os.close(near)
    os.close(far)


def test_a_whole_first_line_is_answered_with_exactly_the_bytes_given(terminal):
    with terminal.open() as (lines, send):
        terminal.write(b"-0.2\n")
        assert next(lines) == b"-0.2"
        send(b"1 \r\n\0")
        assert (terminal.read(), terminal.told) == (b"1 \r\n\0", [])


@pytest.mark.parametrize(
    ("before", "after", "dropped"),
    [
        (b"-", b"0.2\r\n", "first line"),
        (b"1\n2\n-", b"0.2\n", "first 3 lines"),
        (b"1\n", b"", "first line"),
        (b"1\r", b"\n", "first line"),
    ],
)
def test_lines_begun_before_the_port_opened_are_dropped(terminal, before, after, dropped):
    terminal.write(before)
    with terminal.open() as (lines, _):
        terminal.write(after + b"-0.3\n")
        assert next(lines) == b"-0.3"
    assert [dropped in message for message in terminal.told] == [True]


@pytest.mark.parametrize(
    ("at_once", "later", "first", "notes"),
    [
        (b"0.", b"2\n-0.3\n", b"-0.3", 1),
        (b"\n", b"-0.3\n", b"-0.3", 1),
        (b"-0.", b"2\n", b"-0.2", 0),
    ],
)
def test_bytes_right_at_the_opening_are_a_cut_line_unless_the_rig_then_waits(
    terminal, monkeypatch, at_once, later, first, notes
):
    monkeypatch.setattr(ports, "SILENCE_S", 0.2)
    monkeypatch.setattr(ports, "time", SimpleNamespace(sleep=lambda _: terminal.write(at_once)))
    with terminal.open() as (lines, _):
        terminal.write(later)
        assert (next(lines), len(terminal.told)) == (first, notes)


def test_a_silent_port_is_waited_for(terminal, monkeypatch):
    monkeypatch.setattr(ports, "SILENCE_S", 0.01)
    with terminal.open() as (lines, _), ThreadPoolExecutor() as pool:
        line = pool.submit(next, lines)
        time.sleep(0.1)
        os.write(terminal.near, b"1\n")
        assert line.result(30) == b"1"


def test_a_second_bridge_is_refused_and_takes_no_bytes(terminal):
    with terminal.open() as (lines, _):
        terminal.write(b"-0.2\n-0.")
        with pytest.raises(InfeasibleError, match="in use by another bridge"), terminal.open(9600):
            pass
        terminal.write(b"3\n")
        assert [next(lines), next(lines)] == [b"-0.2", b"-0.3"]
    with terminal.open() as (lines, _):
        terminal.write(b"4\n")
        assert next(lines) == b"4"


def test_a_rig_that_listens_may_send_as_soon_as_it_accepts(monkeypatch):
    told, rigs, connect = [], [], socket.create_connection

    def connect_and_send(*address, **options):
        connection = connect(*address, **options)
        rigs.append(door.accept()[0])
        rigs[0].sendall(b"-0.2\n")
        return connection

    monkeypatch.setattr(socket, "create_connection", connect_and_send)
    with socket.create_server(("127.0.0.1", 0)) as door:
        url = f"socket://127.0.0.1:{door.getsockname()[1]}"
        with open_rig(url, BAUD, None, told.append) as (lines, _), rigs[0]:
            assert (next(lines), told) == (b"-0.2", [])


@contextmanager
def listening(address="*"):
    told, clients = [], []
    with open_rig(None, BAUD, address, told.append) as (lines, send):
        port = int(told[0].removeprefix("listening on tcp://127.0.0.1:"))

        def connect(data=b""):
            clients.append(socket.create_connection(("127.0.0.1", port), 30))
            clients[-1].sendall(data)
            return clients[-1]

        try:
            yield SimpleNamespace(lines=lines, send=send, told=told, connect=connect, port=port)
        finally:
            for client in clients:
                client.close()


@pytest.mark.parametrize(
    "address", ["*", "0", "tcp://:*", "tcp://127.0.0.1:*", "tcp://localhost:*"]
)
def test_a_client_on_loopback_is_answered(address):
    with listening(address) as rig:
        client = rig.connect(b"1\r\n")
        assert next(rig.lines) == b"1"
        rig.send(b"2  \r\n")
        assert client.recv(100) == b"2  \r\n"
        assert "plaintext and unauthenticated" in rig.told[1]
        assert "open to the network" not in rig.told[1]


def test_an_address_beyond_loopback_gets_a_stronger_warning(monkeypatch):
    asked, told = [], []

    def create_server(where, family):
        asked.append(where)
        return SimpleNamespace(setblocking=bool, getsockname=lambda: where, close=list)

    monkeypatch.setattr(socket, "create_server", create_server)
    with open_rig(None, BAUD, "tcp://*:5758", told.append):
        assert (asked, told[0]) == ([("0.0.0.0", 5758)], "listening on tcp://0.0.0.0:5758")
        assert "open to the network" in told[1]


def test_a_second_client_is_closed_and_the_first_goes_on():
    with listening() as rig, ThreadPoolExecutor() as pool:
        first = rig.connect(b"-0.")
        line = pool.submit(next, rig.lines)
        try:
            assert rig.connect().recv(100) == b""
        finally:
            first.sendall(b"2\n")
        assert line.result(30) == b"-0.2"
        assert "refused a second client" in rig.told[-1]


@pytest.mark.parametrize("abruptly", [False, True])
def test_the_next_client_does_not_finish_the_last_ones_line(abruptly):
    with listening() as rig:
        first = rig.connect(b"1\n")
        assert next(rig.lines) == b"1"
        first.sendall(b"-")
        if abruptly:
            first.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        first.close()
        second = rig.connect(b"2\n")
        assert next(rig.lines) == b"2"
        rig.send(b"3\n")
        assert second.recv(100) == b"3\n"
        assert not [message for message in rig.told if "refused" in message]


def test_a_client_that_has_finished_sending_still_gets_its_answers():
    with listening() as rig:
        client = rig.connect(b"1\n2\n")
        client.shutdown(socket.SHUT_WR)
        for _ in range(2):
            rig.send(next(rig.lines))
        assert client.recv(1) + client.recv(1) == b"12"


def test_a_client_that_never_reads_is_disconnected_with_its_lines(monkeypatch):
    monkeypatch.setattr(ports, "SEND_TIMEOUT_S", 0.05)
    with listening() as rig:
        rig.connect(b"1\n2\n")
        assert next(rig.lines) == b"1"
        for _ in range(200):
            rig.send(bytes(1_000_000))
        assert "does not read its answers" in rig.told[-1]
        rig.connect(b"3\n")
        assert next(rig.lines) == b"3"


def test_a_client_is_probed_and_its_answers_are_not_held_back():
    told = []
    listener = ports.Listener("*", told.append)
    with socket.create_connection(("127.0.0.1", int(told[0].rpartition(":")[2]))):
        listener.accept()
        assert listener._client.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        assert listener._client.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    listener.close()


def test_a_busy_port_is_refused_and_is_free_again_afterwards():
    with listening() as rig:
        with pytest.raises(InfeasibleError, match="port is in use"), listening(str(rig.port)):
            pass
        rig.connect(b"1\n")
        assert next(rig.lines) == b"1"
    with listening(f"tcp://:{rig.port}") as again:
        assert again.port == rig.port


@pytest.mark.parametrize(
    ("url", "baud", "listen", "remedy"),
    [
        *[
            (None, BAUD, address, "Give tcp://HOST:PORT")
            for address in ("", "-1", "65536", "udp://:1", "tcp://127.0.0.1", "tcp://::1:1", "٣")
        ],
        (None, BAUD, "tcp://a..b:1", "Give an address of this computer"),
        ("loop://", BAUD, "*", "Give --port for a serial port, or --listen"),
        ("loop://", 0, None, "Give the rig's speed"),
        ("no-such-port", BAUD, None, "Check its name"),
        ("no-such://kind", BAUD, None, "Check its name"),
    ],
)
def test_a_wrong_address_is_refused_with_the_remedy(url, baud, listen, remedy):
    with pytest.raises(InputError, match=remedy), open_rig(url, baud, listen, print):
        pass
