import json
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, Phase, settings

import plants
import synthesis
from cipherloop.cli.main import main
from encrypted_runtime import create_credentials
from scenarios import paper_conversion, paper_stabilization
from tests.support import USUAL_EXAMPLES

# It draws half of each property's examples, to be quick.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=USUAL_EXAMPLES // 2,
    suppress_health_check=list(HealthCheck),
)
# For --hypothesis-profile deep. Which examples a seed draws changes with Hypothesis and our source.
settings.register_profile(
    "deep",
    settings.get_profile("seeded"),
    max_examples=20 * USUAL_EXAMPLES,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def pendulum():
    return plants.cart_pendulum()


@pytest.fixture(scope="session")
def predesigned(pendulum):
    return paper_conversion.predesigned(pendulum)


@pytest.fixture(scope="session")
def paper_design(pendulum):
    return synthesis.stabilize(
        pendulum, method="paper", initial_poles=paper_stabilization.INITIAL_POLES
    )


@pytest.fixture(scope="session")
def paper_converted(pendulum, predesigned):
    return synthesis.convert(
        pendulum, predesigned, method="paper", initial_poles=paper_conversion.INITIAL_POLES
    )


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder. Any exception but an exit fails the test."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return Outcome(stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def write(tmp_path):
    def put(name, content):
        path = tmp_path / name
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            path.write_text(content if isinstance(content, str) else json.dumps(content))
        return path

    return put


@pytest.fixture
def pendulum_files(tmp_path, pendulum, predesigned, paper_design):
    plants.save_plant(pendulum, tmp_path / "plant.json")
    synthesis.save_controller(predesigned, tmp_path / "predesigned.json")
    synthesis.save_controller(paper_design, tmp_path / "integer.json")


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    create_credentials(folder)
    return folder
