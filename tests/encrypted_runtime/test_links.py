"""Links that are slow, tunnelled or half open, between sides that differ."""

import asyncio
import socket
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace

import pytest

import plants
from encrypted_runtime import EncryptedController, LinkError, Remote, Server
from encrypted_runtime.crypto import parameters
from encrypted_runtime.crypto.screening import SEAL_VERSION
from encrypted_runtime.link import tcp
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.planning import parameter_choice
from encrypted_runtime.server.doorkeeper import Authenticator
from plants import InfeasibleError
from synthesis import error_transfer_function
from tests.network import ANY_PORT, ServerProcess, Tunnel, relay, wait_until
from tests.support import assert_follows

LAG = plants.state_space(0.8, 0.2, 1, dt=0.01)
PI = error_transfer_function([1, -0.7], [1, -1], dt=0.01)
RANGES = {"output_range": 2, "input_range": 5, "reference_range": 1}


@pytest.fixture(scope="module")
def server(keys):
    with ServerProcess(keys) as process:
        yield process


def follow(address, keys, steps=3, timeout_s=40, **options):
    remote = Remote(address, keys, timeout_s)
    return assert_follows(LAG, PI, steps, reference=1, remote=remote, **options)


@contextmanager
def serving(keys, listen=ANY_PORT):
    with Server(keys, listen) as server:
        thread = threading.Thread(target=server.run)
        thread.start()
        try:
            yield server
        finally:
            server.stop()
            thread.join()


@pytest.mark.slow
@pytest.mark.parametrize("sees_bytes", [True, False])
def test_a_link_of_16_kb_a_second(server, keys, monkeypatch, sees_bytes):
    if not sees_bytes:
        monkeypatch.setattr(tcp, "traffic", lambda _: None)
    with Tunnel(server.address, rate=16e3) as tunnel:
        run = follow(tunnel.address, keys, steps=2, tolerance=1e-5)
    assert (tunnel.accepted, run.resends, run.plan.ring_degree) == (1, 0, 2048)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of a transfer's progress")
def test_a_link_that_turns_slow_is_kept_and_then_named_as_the_cause(server, keys):
    with Tunnel(server.address) as tunnel:
        remote = Remote(tunnel.address, keys, 6)
        with EncryptedController(LAG, PI, remote=remote, **RANGES) as controller:
            controller.step(0, 1)
            tunnel.rate = 8e3
            with pytest.raises(LinkError, match="too slow for a message"):
                controller.step(0, 1)
        assert tunnel.accepted == 1


def test_a_tunnel_whose_server_is_not_up_yet(server, keys):
    with Tunnel() as tunnel:
        with pytest.raises(LinkError, match="within 1 s: connections are accepted and closed"):
            follow(tunnel.address, keys, timeout_s=1)
        threading.Timer(1.5, setattr, (tunnel, "server", server.address)).start()
        follow(tunnel.address, keys)


def test_each_silence_names_its_cause(keys, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"tcp://127.0.0.1:{mute.getsockname()[1]}"
        with pytest.raises(LinkError, match="nothing is said"):
            follow(address, keys, timeout_s=0.3)
    with pytest.raises(LinkError, match="nothing listens there"):
        follow(address, keys, timeout_s=0.3)
    with Server(keys, ANY_PORT) as idle, pytest.raises(LinkError, match="busy or stopped"):
        follow(idle.address, keys, timeout_s=1)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere only TCP's keep-alive reaps")
def test_a_peer_that_vanished(keys):
    with ServerProcess(keys, "--idle-timeout", 1) as own, Tunnel(own.address) as tunnel:
        follow(tunnel.address, keys, 20, progress=lambda *_: tunnel.vanish())
        assert tunnel.accepted == 2
        # The first connection was never closed towards the server, which has to end it itself.
        wait_until(lambda: tunnel.ended_by_server == 2)


@pytest.mark.parametrize("numbers", [["::1"], ["127.0.0.1", "::1"]])
def test_a_name_whose_server_listens_on_ipv6(keys, monkeypatch, numbers):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("no IPv6 on loopback")
    real = socket.getaddrinfo

    def lookup(host, *more, **options):
        hosts = numbers if host == "localhost" else [host]
        return [found for name in hosts for found in real(name, *more, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", lookup)
    with serving(keys, "tcp://localhost:*" if len(numbers) == 1 else "tcp://[::1]:*") as own:
        follow(own.address.replace("[::1]", "localhost"), keys)


@pytest.mark.parametrize("kind", [Kind.SETUP, Kind.READY, Kind.RESULT])
def test_other_seal_versions_are_both_named(server, keys, kind):
    def other(data, to_server):
        message = Message.unpack(data)
        if message.kind == kind:
            last = message.parts[-1]
            last = b"4.99" if kind == Kind.READY else last[:4] + bytes([99]) + last[5:]
            data = replace(message, parts=[*message.parts[:-1], last]).pack()
        return [(0, data)]

    with relay(keys, server.address, other) as address, pytest.raises(InfeasibleError) as error:
        follow(address, keys)
    assert "4.99" in str(error.value)
    assert SEAL_VERSION in str(error.value)


def test_plans_keep_to_the_current_table():
    most = {1024: 26, 2048: 53, 4096: 106, 8192: 214}
    for scheme in parameters.SCHEMES:
        assert all(
            sum(p.prime_bits) <= most[p.ring_degree]
            for p in parameters.parameter_sets(scheme)
            + parameters.served_sets(scheme, switching=True)
        )


def test_the_first_releases_parameters_are_still_served(server, keys, monkeypatch):
    older = [parameters.Parameters("ckks", 2048, (54,))]
    monkeypatch.setattr(parameter_choice, "parameter_sets", lambda _: older)
    assert follow(server.address, keys).plan.modulus_bits == 54


def test_serving_needs_no_event_loop(keys, monkeypatch):
    monkeypatch.setattr(asyncio, "new_event_loop", lambda: pytest.fail("an event loop was made"))
    with serving(keys) as own:
        follow(own.address, keys)


def test_a_dead_authenticator_stops_the_server(keys, monkeypatch):
    monkeypatch.setattr(Authenticator, "_answer", lambda *_: 1 / 0)
    with Server(keys, ANY_PORT) as own:
        with pytest.raises(LinkError, match="did not answer"):
            follow(own.address, keys, timeout_s=1)
        with pytest.raises(InfeasibleError, match="authenticator failed"):
            own.run()
