"""Words that people write for a key lead to that key."""

import re

import pytest

from plants import InputError
from plants.files.plant_file import PlantFile
from scenarios import load_scenario
from synthesis.controller_file import ControllerFile


@pytest.mark.parametrize(
    ("gains", "offer"),
    [
        ("p = 7, i = 0.07", "'kp', 'ki'"),
        ("P = 7, D = 1", "'kp', 'ki' and 'kd'"),
        ("p = 7", "'kp'"),
        ("Kc = 7, ti = 100", "'kp'"),
        ("kp = 7, Tau_I = 100", "'ti'"),
        ("kp = 7, output_limits = [0, 100]", "'input_min' and 'input_max'"),
    ],
)
def test_a_pid_in_other_words(write, gains, offer):
    path = write("s.toml", f'[plant]\nmodel = "dc-motor"\n[controller]\npid = {{ {gains} }}')
    with pytest.raises(InputError, match=f"Did you mean .*{offer}"):
        load_scenario(path)


@pytest.mark.parametrize("schema", [PlantFile, ControllerFile])
def test_hints_offer_keys_that_exist(schema):
    for offer in schema.HINTS.values():
        assert "[plant]" in offer or all(map(schema.canonical, re.findall(r"'(\w+)'", offer)))
