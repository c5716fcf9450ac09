"""Limits and labels as people write them in a scenario."""

import pytest

from plants import InputError
from scenarios import load_scenario
from tests.support import mat


@pytest.mark.parametrize("model", ["dc-motor", "quadruple-tank"])
@pytest.mark.parametrize("key", ["input_limits", "input_saturation"])
def test_a_range_leads_to_input_min_and_input_max(write, model, key):
    path = write("s.toml", f'[plant]\nmodel = "{model}"\n{key} = [0, 100]')
    with pytest.raises(InputError, match=r"input_min.* and .?input_max"):
        load_scenario(path).run()


def test_a_controller_file_may_use_the_plants_names(write):
    write("p.json", {"A": 0.9, "B": 1, "C": 1, "dt": 1, "input_names": "valve"})
    write("c.json", {"A": 0.5, "B": [1, 0.4], "C": -0.3, "dt": 1, "input_names": ["valve", "y"]})
    path = write("s.toml", 'plant.file = "p.json"\ncontroller.file = "c.json"')
    assert load_scenario(path).controller.L.item() == 1


def test_run_says_what_it_left_out_of_a_workspace(cli, write):
    write("car.mat", mat({"m": 1200.0, "b": 60.0, "Kp": 5.0, "Ki": 10.0}))
    text = 'plant.model = "dc-motor"\ncontroller.file = "car.mat"\nrun.steps = 3'
    first = cli("run", write("s.toml", text)).out.splitlines()[0]
    assert first.startswith("controller car: ") and "left out" in first
