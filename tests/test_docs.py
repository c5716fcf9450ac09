"""The manual's commands and code are run as they are written."""

import json
import os
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import plants
from tests.network import ServerProcess

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"(?:Save as `(\S+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def follow(page, cli, languages, **given):
    variables, count = {"__name__": "reader", **given}, 0
    for name, language, text in BLOCK.findall((ROOT / page).read_text()):
        if name:
            Path(name).write_text(text)
        elif language in languages:
            count += 1
            if language == "python":
                exec(text, variables)
            for line in text.splitlines() if language == "sh" else ():
                program, *words = shlex.split(line)
                outcome = cli(*words)
                assert (program, outcome.status) == ("cipherloop", 0), outcome.err
    return count


def test_the_tutorial_reaches_its_report_and_its_rig(cli, monkeypatch):
    assert follow("docs/tutorial.md", cli, ("python", "sh")) == 6
    for folder in (Path("results"), Path("results-python")):
        assert "stayed inside its bound" in (folder / "report.html").read_text()
        summary = json.loads((folder / "summary.json").read_text())
        assert summary["saturated_steps"] > 0
        assert summary["max_output_gap"] < 0.02
    assert Path("sweep/sweep.csv").read_text().count(",ok,") == 4

    assert follow("docs/rig.md", cli, ["sh"]) == 1
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    motor, states = plants.load_plant("motor.mat"), [np.zeros(2)]
    rig = {
        "measure": lambda: (motor.C @ states[-1]).item(),
        "drive": lambda u: states.append(motor.A @ states[-1] + motor.B[:, 0] * u),
    }
    with ServerProcess(Path("rig")) as server:
        assert follow("docs/rig.md", cli, ["python"], address=server.address, **rig) == 1
    assert rig["measure"]() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("page", "language"),
    [
        ("README.md", "python"),
        ("docs/api.md", "python"),
        ("docs/choosing.md", "python"),
        ("docs/plants.md", "python"),
        ("docs/encryption.md", "python"),
        ("docs/stream.md", "python"),
        ("docs/cli.md", "sh"),
        ("docs/network.md", "sh"),
        ("docs/sweeps.md", "sh"),
        ("docs/formats.md", "sh"),
        ("tests/stored/examples-1.md", "python"),
    ],
)
def test_examples_run(cli, page, language):
    assert follow(page, cli, [language]) > 0


def test_no_page_saves_over_the_file_of_another():
    blocks = [block for page in ROOT.glob("docs/*.md") for block in BLOCK.findall(page.read_text())]
    names = [name for name, _, _ in blocks if name]
    assert sorted(names) == sorted(set(names))


@pytest.mark.parametrize(
    "page", [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
