"""Each option is declared once, and every way of giving it follows from that."""

import inspect
import json
import pydoc
import re
from dataclasses import MISSING, FrozenInstanceError
from pathlib import Path

import pytest
import typer

import cipherloop
from cipherloop.cli.main import COMMANDS as NAMES
from cipherloop.cli.main import app
from encrypted_runtime import options as runtime
from encrypted_runtime.network.options import Network
from encrypted_runtime.server.options import Serving
from encrypted_runtime.simulation.options import Simulating
from scenarios.scenario_file import TABLES
from synthesis import options as synthesis

ROOT = Path(__file__).parent.parent
REQUESTS = {
    "stabilize": synthesis.Designing,
    "convert": synthesis.Converting,
    "simulate": Simulating,
    "EncryptedController": runtime.Stepping,
    "provision": runtime.Provisioning,
    "Server": Serving,
}
# Those that no function takes as its keywords.
TAKERS = REQUESTS | {"from_provisioned": runtime.Tracing, "network={...}": Network}
COMMANDS = {"design": "stabilize", "convert": "convert", "run": "simulate", "serve": "Server"}
COMMANDS |= {"bridge": "from_provisioned", "check": "network={...}"}
FLAGS = {
    name: {
        flag
        for each in typer.main.get_command(app).get_command(None, name).params
        for flag in (*each.opts, *each.secondary_opts)
    }
    for name in NAMES
}
RELEASED = json.loads((ROOT / "tests/stored/interface-0.2.0.json").read_text())


@pytest.mark.parametrize("name", RELEASED["keywords"])
def test_released_keywords_keep_their_defaults(name):
    now = inspect.signature(getattr(cipherloop, name)).parameters.values()
    shown = [p.name + f"={p.default!r}".replace(" ", "") * (p.default is not p.empty) for p in now]
    then = RELEASED["keywords"][name].split()
    assert set(then) <= set(shown)
    by_position = [s for s, p in zip(shown, now, strict=True) if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert then[: len(by_position)] == by_position[: len(then)]


def test_released_flags_stay():
    for command, flags in RELEASED["flags"].items():
        assert set(flags.split()) <= FLAGS[command]


@pytest.mark.parametrize("name", REQUESTS)
def test_help_explains_every_keyword(name):
    text = " ".join(pydoc.plain(pydoc.render_doc(getattr(cipherloop, name))).split())
    declared = {each.name: each.help for each in REQUESTS[name].declarations()}
    assert list(declared) == list(inspect.signature(getattr(cipherloop, name)).parameters)
    for key, sentence in declared.items():
        assert f"{key} {sentence}" in text.replace(" |", "")


def test_options_are_frozen_checked_and_named_in_errors():
    chosen = runtime.Encryption(scheme=" BFV")
    assert chosen.scheme == "bfv"
    with pytest.raises(FrozenInstanceError):
        chosen.scheme = "ckks"
    with pytest.raises(cipherloop.InputError, match="tolerance is -1"):
        runtime.Encryption(tolerance=-1)
    with pytest.raises(TypeError, match=r"simulate\(\) got an unexpected keyword argument 'tol'"):
        cipherloop.simulate(None, None, steps=1, tol=1)


def test_an_exclusion_names_only_declared_options():
    """One with a mistyped name would never apply."""
    declared = [{each.name for each in request.declarations()} for request in REQUESTS.values()]
    for rule in (*runtime.EXCLUSIONS, *synthesis.EXCLUSIONS):
        assert any(set(rule.names) <= names for names in declared), rule.message


def row_of(name):
    """The row of docs/options.md for this option."""
    takers = {f: o for f, r in TAKERS.items() for o in r.declarations() if o.name == name}
    first = next(iter(takers.values()))
    default = "required" if first.default is MISSING else f"`{first.default!r}`"
    for function, each in takers.items():
        default += f"; `{each.default!r}` in `{function}`" * (each.default != first.default)
    default += f"; `{first.in_file}` in a scenario" * (first.in_file is not None)
    commands = [c for c in FLAGS if COMMANDS.get(c, c) in takers and first.flag_name in FLAGS[c]]
    cells = [
        f"`{name}`",
        first.help,
        default,
        ", ".join(f"`{function}`" for function in takers),
        f"`[{first.table}]`" * bool(first.table),
        f"`{first.flag_name}` of {', '.join(f'`{c}`' for c in commands)}" * bool(commands),
    ]
    return f"| {' | '.join(cells)} |"


def test_the_reference_has_each_declaration_and_nothing_else():
    names = {each.name for request in TAKERS.values() for each in request.declarations()}
    rows = re.findall(r"^\| `.*", (ROOT / "docs/options.md").read_text(), re.MULTILINE)
    assert sorted(rows) == sorted(map(row_of, names - {"plant", "controller", "folder"}))


def test_every_key_and_flag_is_in_the_reference():
    pages = {name: (ROOT / f"docs/{name}.md").read_text() for name in ("options", "formats", "cli")}
    for table, schema in TABLES.items():
        for key in schema.model_fields:
            assert f"`{key}`" in pages["options"] or f"`{table}.{key}`" in pages["formats"], key
    for flag in set().union(*FLAGS.values()):
        if flag.startswith("--") and not flag.startswith("--no-"):
            assert re.search(rf"`{flag}[ `]", pages["options"] + pages["cli"]), flag
