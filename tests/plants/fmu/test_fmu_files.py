"""FMUs that are damaged, made for another computer, or asked for what they lack."""

import gc
import io
import stat
import sys
import tempfile
import zipfile
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cipherloop
from cipherloop import InputError, load_plant
from plants.fmu import archive
from plants.fmu.archive import Unpacked
from plants.fmu.description import Description
from plants.fmu.options import FmuChoices
from tests.damage import flipped
from tests.fmus import description, packed, tank, tank_files

XML = "modelDescription.xml"


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "inner" / "tmp").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def setup(data, **choices):
    return Description(Unpacked(data)).setup(FmuChoices(**choices), 1)


def link(name):
    member = zipfile.ZipInfo(name)
    member.external_attr = (stat.S_IFLNK | 0o777) << 16
    return member


@pytest.mark.parametrize(
    "name", ["../out", "a/../../out", "..\\out", "/out", "C:/out", link("out")], ids=str
)
def test_no_path_leads_out_of_the_folder(temporary, name):
    with pytest.raises(InputError, match="outside its own folder"):
        Unpacked(packed({XML: "", name: "text"}))
    assert not list(temporary.parent.parent.rglob("out"))


@pytest.mark.parametrize("limit", ["BYTES", "FILES", "DESCRIPTION_BYTES"])
def test_the_limits_hold_before_anything_is_unpacked(temporary, monkeypatch, limit):
    data = packed(tank_files())
    monkeypatch.setattr(archive, f"MAX_FMU_{limit}", 1)
    with pytest.raises(InputError, match="above the limit"):
        Unpacked(data)
    assert not list(temporary.iterdir())


def test_a_file_that_is_larger_than_it_says_is_damaged(temporary):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as own:
        own.writestr(XML, bytes(10**6))
        own.filelist[0].file_size = 10
    with pytest.raises(InputError, match="damaged"):
        Unpacked(data.getvalue())
    gc.collect()
    assert not list(temporary.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: packed(f)[:-30], "damaged.*export the FMU again"),
        (lambda f: b"", "damaged"),
        (lambda f: packed({f"m/{k}": v for k, v in f.items()}), "Pack the folder's contents"),
        (lambda f: packed(f | {XML: f[XML][:-9]}), "cannot be read"),
        (lambda f: packed(f | {XML: f[XML].replace('"2.0"', '"4.0"')}), "FMI version: 4"),
        (lambda f: packed(f | {XML: f[XML].replace("ModelExchange", "X")}), "offers neither"),
        (lambda f: packed(f | {XML: f[XML].replace('"input"', '"local"')}), "no input"),
        (lambda f: packed(f | {XML: f[XML].replace('r="tank"', 'r="../x"')}), "lack ../x"),
        (lambda f: packed({XML: f[XML], "binaries/os2/tank.dll": ""}), "only for os2, and this"),
        (lambda f: packed({XML: f[XML], "sources/tank.c": ""}), "no binaries.*fmpy compile"),
        (lambda f: packed(dict.fromkeys(f, "text") | {XML: f[XML]}), "does not start"),
    ],
)
def test_a_bad_fmu_gets_its_cause_and_remedy(tmp_path, change, message):
    (tmp_path / "m.fmu").write_bytes(change(tank_files()))
    with pytest.raises(InputError, match=f"m.fmu: .*{message}"):
        load_plant(tmp_path / "m.fmu", dt=1)


@given(st.randoms(use_true_random=False), st.booleans(), st.sampled_from([2, 3]))
def test_any_damage_gives_an_input_error_or_none(dice, inside, version):
    files = tank_files(version, arrays=True)
    files = dict.fromkeys(files, "") | {XML: files[XML].encode()}
    if inside:
        words = files[XML].split(b'"')
        words[dice.randrange(1, len(words), 2)] = dice.choice([b"", b"-1", b"x", b"1" * 30, b"2"])
        files[XML] = b'"'.join(words)
    data = packed(files) if inside else flipped(dice, packed(files), 10**6)
    with suppress(InputError):
        found = setup(data, parameters={"tank.Area": 1})
        assert found.inputs and found.outputs and len(found.states) == len(found.rates)


def test_a_state_must_have_the_size_of_its_derivative():
    files = tank_files(3, arrays=True)
    with pytest.raises(InputError, match="contradicts itself"):
        setup(packed(files | {XML: files[XML].replace('derivative="2"', 'derivative="101"')}))


def test_a_description_reads_no_other_file(tmp_path):
    (tmp_path / "private").write_text('<ModelExchange modelIdentifier="tank"/>')
    entity = f'<!DOCTYPE a [<!ENTITY e SYSTEM "{(tmp_path / "private").as_uri()}">]>'
    xml = entity + description(kind="X").replace("<X ", "&e;<X ")
    with pytest.raises(InputError, match=r"cannot be read|offers neither"):
        setup(packed(tank_files() | {XML: xml}))


def test_signals_are_chosen_by_name_in_any_order_and_from_arrays():
    def names(data, **choices):
        found = setup(data, **choices)
        return [[each.name for each in own] for own in (found.inputs, found.outputs)]

    plain, arrays = packed(tank_files()), packed(tank_files(3, arrays=True))
    assert names(plain) == [["pump", "rain"], ["gauge", "outflow"]]
    assert names(plain, inputs="Rain, pump", outputs=["flow"]) == [["rain", "pump"], ["flow"]]
    assert names(arrays, inputs="u[2]") == [["u[2]"], ["y[1]", "y[2]"]]


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"inputs": "pmup"}, "Did you mean 'pump'"),
        ({"inputs": "gauge"}, "no real-valued input 'gauge'"),
        ({"inputs": "pump,pump"}, "twice"),
        ({"outputs": []}, "Give a list"),
        ({"parameters": {"tank": {"Aera": 1}}}, "Did you mean 'tank.Area'"),
        ({"parameters": {"tank.area": 0}}, "takes from 0.1"),
        ({"parameters": {"gauge": 1}}, "cannot be set"),
        ({"parameters": {"fault": 1.5}}, "whole number"),
        ({"parameters": {"lag": [1, 2]}}, "Give 1 value"),
        ({"parameters": {"lag": "slow"}}, "lag"),
        ({"interface": "co-simulation"}, "offers only model-exchange"),
    ],
)
def test_a_wrong_choice_is_named(choices, message):
    with pytest.raises(InputError, match=message):
        setup(packed(tank_files()), **choices)


def test_without_fmpy_the_error_names_the_install_command(tmp_path, monkeypatch):
    path = tank(tmp_path)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(InputError, match=r'pip install "\.\[fmu\]"'):
        load_plant(path)


def test_only_a_plant_that_is_named_fmu_is_run(tmp_path):
    with pytest.raises(InputError, match=r"End it in \.fmu"):
        load_plant(tank(tmp_path, "tank.npz"))
    with pytest.raises(InputError, match="can only be a plant"):
        cipherloop.load_controller(tank(tmp_path))
    cipherloop.save_plant(cipherloop.built_in("heater"), tmp_path / "p.json")
    with pytest.raises(InputError, match="only an FMU takes inputs"):
        load_plant(tmp_path / "p.json", inputs="a")
