"""What a stream could give away beside its replies: in its work, its errors and its copies."""

import copy
import json
import struct
import traceback
from dataclasses import replace

import numpy as np
import pytest

from encrypted_runtime import RangeError, provision
from encrypted_runtime.link.messages import Kind
from encrypted_runtime.stream.actuator import BeyondRangeError, RefusalError
from encrypted_runtime.stream.ahead import at_once
from encrypted_runtime.stream.handshake import Transcript
from encrypted_runtime.stream.ring import ring_for, written
from encrypted_runtime.stream.sensor import masks
from encrypted_runtime.stream.shape import Shape
from encrypted_runtime.stream.shares import deal
from tests.streams import LAG, PI, STREAM, MockServer, session

SHAPE = Shape(1, 2, 1, (1,))
T = SHAPE.primes[0]


@pytest.fixture(scope="module")
def shares():
    return deal(SHAPE, np.array([[[1234]], [[-777]]], object), np.array([[[0]]], object))


def test_the_actuators_work_does_not_show_what_it_decrypts(shares):
    """A server can send the signals themselves as products, with their trailing zeros."""
    (sensor,), evaluator, actuator = session(shares)
    ring = ring_for(T)
    short = ring.pads(sensor.first_block)
    pads = np.append(np.uint64(0), sensor._ahead.result().pads[0])
    ring.ops.sub_plain_inplace(short, ring.polynomial(pads))
    ring.ops.mod_switch_to_next_inplace(short)
    products = evaluator.first_products, at_once(written(short)) * 2
    honest, forged = (len(list(actuator._decrypt(0, each))) for each in products)
    assert honest == forged > 32


def test_a_refusals_traceback_holds_no_secret(shares):
    def variables(error):
        told = traceback.TracebackException.from_exception(error.value, capture_locals=True)
        return "".join(str(frame.locals) for frame in told.stack[1:])

    with pytest.raises(RefusalError) as error:
        session(shares)[2].accept(bytes(16))
    assert "reply" in variables(error) and str(shares[2].alphas[0]) not in variables(error)
    (sensor,), evaluator, actuator = session(shares, most=10)
    with pytest.raises(BeyondRangeError) as error:
        actuator.accept(evaluator.step([sensor.seal([10**6])]))
    assert "1234000000" not in variables(error)


def test_a_word_that_is_not_reduced_is_refused(shares):
    (sensor,), evaluator, actuator = session(shares)
    z, tag = struct.unpack("<2Q", evaluator.step([sensor.seal([1])]))
    with pytest.raises(RefusalError):
        actuator.accept(struct.pack("<2Q", z + T, tag))


def test_neither_a_copy_nor_an_interrupt_seals_with_a_pad_again(shares, monkeypatch):
    (sensor,), _, _ = session(shares)
    with pytest.raises(TypeError, match="pads again"):
        copy.copy(sensor)
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr(sensor._ahead, "start", lambda job: 1 / 0)
        sensor.seal([0])
    for sensor.position in (1, SHAPE.block_steps):
        with pytest.raises(RuntimeError, match="between two blocks"):
            sensor.seal([0])


def test_the_server_with_the_actuators_folder_gets_the_gains_and_recorded_signals(shares):
    server, _, own = shares

    def times_p(signals):
        (sensor,), _, actuator = session(shares)
        transcript = Transcript(own.keys[0], own.provision, SHAPE, 0, actuator.offer)
        w1 = masks(transcript.session_key(sensor.answer), SHAPE, T, 0)[:, 0].tolist()
        sent = [struct.unpack_from("<2Q", sensor.seal([y]))[1] for y in signals]
        return [(a + w) % T for a, w in zip(sent, w1, strict=False)]

    recorded, p = times_p([44]), times_p([1, 0])
    g = server.gains[0, :, 0, 0, 0].tolist()
    assert [(a + b) % T for a, b in zip(p, g, strict=True)] == [1234, T - 777]
    assert recorded[0] * pow(p[0], -1, T) % T == 44


def test_a_refused_setup_is_told_and_counted_even_if_the_next_goes_well(tmp_path):
    provision(LAG, PI, tmp_path, **STREAM)
    server = MockServer(tmp_path)
    live = server.controller(tmp_path)

    def spoil(kind):
        def change(m):
            return replace(m, parts=[*m.parts[:-1], bytes(16)]) if m.kind == kind else m

        server.on_answer = change

    def refused():
        with pytest.raises(RangeError, match="refused"):
            live.step(0.0, 0.1, None)
        return json.loads((tmp_path / "plant/refusals.json").read_text())["count"]

    for kind in (Kind.READY, None):
        spoil(kind)
        live.waits_for_reset = True
        live.reset()
    assert refused() == 1
    live.reset()
    spoil(Kind.RESULT)
    assert refused() == 2
