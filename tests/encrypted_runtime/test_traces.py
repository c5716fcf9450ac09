"""A trace reads the same however it was saved."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cipherloop import InputError
from encrypted_runtime.network.trace import TRACE_HEADER, parse_trace, trace_lines
from tests.support import examples

CLEAN = [0.02, np.nan, 0.0315, 0.0]


@pytest.mark.parametrize(
    "saved",
    [
        "0.02\n\n0.0315\n0\n",
        "0.02\n\n0.0315\n0",
        'delay_s\r\n"0.02"\r\n""\r\n"0.0315"\r\n"0"\r\n\r\n\r\n',
        "\ufeffdelay\r0.02\r\r0.0315\r0\r",
        "0.02,,\n,,\n0.0315,,\n0,,\n,,\n",
        "0,02\n\n0,0315\n0\n",
        "Delay [s]\n0,02\n\n0,0315\n0\n",
        '"0,02"\n""\n"0,0315"\n"0"\n',
        "sep=;\nstep;delay_s\n0;0,02\n1;\n2;0,0315\n3;0\n",
        "time (ms)\tround trip (s)\n0\t2.00E-02\n10\tNaN\n20\t3.15E-02\n30\t0\n",
        "Bench test\n\n0.02\n\n0.0315\n0\n",
        "Delays, rig 2\n# by ping\n\nstep,delay\n,ms\n0,20\n\n1,n/a\n2,31.5\n3,0\n",
        "delay_ms\n20\n\n31.5\n0\n",
        "Latency (ms)\n20\n\n31,5\n0\n",
        "delayMs\n20\n\n31.5\n0\n",
        "# RTT in milliseconds\n20\nnan\n31.5\n0\n",
        "ms\n 20 \n\n31.5\n0\n",
        "t,delay [µs],note\n0,20000,a\n1,,b\n2,31500,\n3,0,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_as_spreadsheets_save_it(saved, encoding):
    saved = saved.removeprefix("\ufeff") if encoding == "utf-16" else saved
    assert parse_trace(saved.encode(encoding)) == pytest.approx(CLEAN, nan_ok=True)


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        (b"", "holds no delay"),
        (b"delay_s\n", "holds no delay"),
        (b"0.02\n20 ms\n", "row 2 holds '20 ms'"),
        (b"delay\n0.02\n-1\n", "row 3 of the trace holds -1"),
        (b"about 0.02\n0.02\n", "row 1 holds"),
        (b"delay_ms\nabout 21\n20\n", "row 2 holds"),
        (b"#DIV/0!\n0.02\n", "row 1 holds"),
        (b"step\n0\n1\n", "only column"),
        (b"0,0.02\n1,0.03\n", "2 columns"),
        (b"0,20\n1,21\n2,19\n", "2 columns"),
        (b"delay up,delay down\n0.01,0.01\n", "2 columns"),
        (b"delay (samples)\n2\n", "in seconds"),
        (b"delay_s\n1e999\n", "row 2"),
        (b"PK\3\4\x14\0\6\0", "CSV"),
    ],
)
def test_what_is_not_a_trace(saved, words):
    with pytest.raises(InputError, match=words):
        parse_trace(saved)


@given(st.lists(st.one_of(st.just(np.nan), st.floats(0, 10)), max_size=20))
def test_what_is_written_is_read(delays):
    delays = [0.01, *delays]
    read = parse_trace(TRACE_HEADER + trace_lines(0, delays))
    assert read == pytest.approx(delays, rel=1e-6, nan_ok=True)


@examples(100)
@given(st.text('0123456789.,;-e"\n\r\t\0 delay_ms#', max_size=30))
def test_any_text_gives_delays_or_a_clear_error(text):
    try:
        trace = parse_trace(text.encode())
    except InputError:
        return
    assert not (trace < 0).any() and np.isfinite(trace).any() and not np.isinf(trace).any()
