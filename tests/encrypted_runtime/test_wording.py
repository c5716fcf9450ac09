"""Answers that a small board can read."""

import re

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from encrypted_runtime.deployment.wording import Numerals, split_tag
from encrypted_runtime.loop.limits import Limits, OperatingPoint
from encrypted_runtime.plant_side.terminals import Terminals
from tests.support import examples


def numerals(tolerance=1e-3, limit=None):
    limits = limit and Limits(np.array([[-limit]]), np.array([[limit]]), None)
    return Numerals(Terminals(OperatingPoint(*np.zeros((4, 1))), limits, 1), tolerance)


@pytest.mark.parametrize(
    ("value", "tolerance", "text"),
    [
        (8.34407102668255, 1e-3, "8.34407103"),
        (7.2e-05, 1e-3, "0.000072"),
        (-1e-12, 1e-3, "0"),
        (100.0, 0.1, "100"),
        (123456.789123, 0.1, "123456.789"),
        (123456.789123, 1e-4, "123456.78912"),
        (4.123456e-7, 1e-11, "0.000000412346"),
    ],
)
def test_digits(value, tolerance, text):
    assert numerals(tolerance).answer("7", np.array([value]), "ok") == f"7:{text};ok"


@examples(100)
@given(st.floats(1e-3, 9e4), st.floats(-1, 1))
@example(2 / 3, 1)
@example(2 / 3, -1)
@example(9.9999999999, 1)
def test_an_answer_is_short_close_and_within_the_limits(limit, share):
    words = numerals(limit=limit)
    text = words.answer(None, np.array([share * limit]), "ok")
    assert re.fullmatch(r"-?\d+\.\d+", text) and len(re.findall(r"\d", text)) <= 9
    assert abs(float(text)) <= limit * (1 + 1e-12)
    assert float(text) == pytest.approx(share * limit, abs=1e-4)
    assert len(words.answer("-" + "9" * 20, np.array([share * limit]), "held")) <= words.longest(
        [limit]
    )


@pytest.mark.parametrize(
    ("line", "tag", "rest"),
    [
        (b"7:25.1;30", "7", "25.1;30"),
        (b" 007 : reset", "007", "reset"),
        (b"-32768:1", "-32768", "1"),
        (b"25.1;30", None, "25.1;30"),
        (b"1.5:2", None, "1.5:2"),
        (b"ready: ok", None, "ready: ok"),
    ],
)
def test_tags(line, tag, rest):
    assert split_tag(line) == (tag, rest)
