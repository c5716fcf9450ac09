"""One plant as people save it, and what is refused."""

import io
import json
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import control
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import signal, sparse
from scipy.io.matlab import MatlabObject
from scipy.linalg import block_diag

import plants
import synthesis
from plants import CipherloopError, InfeasibleError, InputError
from plants.files.plant_file import PlantFile
from synthesis.controller_file import ControllerFile
from tests.support import as_ss, examples, mat, pole_radius, seeds

A, B, C = [[1.2, 0.1, 0], [0, 0.5, 1], [0, -0.25, 0.5]], [[0], [0], [1]], [[2, 0, 0]]
SS = {"A": A, "B": B, "C": C, "D": [[0]], "dt": 0.1}
CLEAN = plants.state_space(A, B, C, dt=0.1)
NUM, DEN = [0.2], np.poly(A).tolist()
POLES = [1.2, 0.5 + 0.5j, 0.5 - 0.5j]
NAMED = json.dumps(SS | {"name": "Moteur à 20 °C"}, indent=1, ensure_ascii=False)
TOML = "\n".join(f"{key} = {value}" for key, value in SS.items())
POINTS = np.exp(1j * np.array([0.1, 1, 3]))


def npz(variables, save=np.savez):
    with io.BytesIO() as file:
        save(file, **variables)
        return file.getvalue()


def cell(value):
    wrapped = np.empty((1, 1), object)
    wrapped[0, 0] = np.array([value])
    return wrapped


def tf(num, den, **extra):
    return {"num": list(num), "den": list(den), "dt": 0.1} | extra


HIDDEN = {
    "A": block_diag(A, 0.3, -0.4).tolist(),
    "B": [0, 0, 1, 1, 0],
    "C": [2, 0, 0, 0, 1],
    "dt": 0.1,
}
FORMS = {
    "bom.json": NAMED.encode("utf-8-sig"),
    "utf16.json": NAMED.encode("utf-16"),
    "utf16-be-unmarked.json": NAMED.encode("utf-16-be"),
    "cp1252.json": NAMED.encode("cp1252"),
    "crlf.json": NAMED.replace("\n", "\r\n").encode(),
    "plain.toml": TOML,
    "pasted.toml": TOML.replace(" = ", "\xa0=\xa0").encode(),
    "null-name.json": SS | {"name": None},
    "crlf-utf16.toml": TOML.replace("\n", "\r\n").encode("utf-16"),
    "UPPER.JSON": SS,
    "UPPER.TOML": TOML,
    "UPPER.MAT": mat(SS),
    "letter-case.json": {key.swapcase(): value for key, value in SS.items()},
    "jsonencode.json": {"A": A, "B": [0, 0, 1], "C": [2, 0, 0], "D": 0, "Ts": 0.1, "Name": []},
    "no-d.json": {key: SS[key] for key in ("A", "B", "C", "dt")},
    "struct.json": {"sys": SS},
    "compressed.mat": mat(SS, do_compression=True),
    "sparse.mat": mat(SS | {"A": sparse.csc_matrix(A), "B": np.int16(B), "C": np.uint8(C)}),
    "struct.mat": mat({"motor": {key: SS[key] for key in "ABCD"}, "Ts": 0.1}),
    "workspace.mat": mat(SS | {"b": 0.3, "K": [1, 2], "log": np.zeros(10**6)}, do_compression=True),
    "strangers.mat": mat(
        SS
        | {"mask": sparse.csc_matrix(np.eye(3, dtype=bool)), "version": "draft", "format": "long"}
        | {"notes": {"tags": np.array(["ab", "cd"])}, "gain": "high", "source": 3.5, "offset": 1}
    ),
    "two-structs.mat": mat({"plant": SS, "controller": tf([1], [1, 0])}),
    "tfdata.mat": mat({"num": cell([0, 0, 0, 0.2]), "den": cell(DEN), "Ts": 0.1}),
    "zpk.mat": mat({"z": np.zeros((0, 1)), "p": np.array(POLES)[:, None], "k": 0.2, "Ts": 0.1}),
    "plain.npz": npz(SS | {"name": "motor"}),
    "compressed.NPZ": npz(SS, np.savez_compressed),
    "leading-zeros.json": tf([0, 0, 0, 0, 0.2], [0, *DEN]),
    "ss2tf.json": tf(*(np.ravel(p).tolist() for p in signal.ss2tf(A, B, C, 0))),
    "dust.json": tf([3e-17, -4.4e-16, 8.9e-16, 0.2], DEN),
    "not-monic.json": tf([-0.6], -3 * np.array(DEN)),
    "common-factor.json": tf(np.convolve(NUM, [1, -0.95]), np.convolve(DEN, [1, -0.95])),
    "common-pair.json": tf(np.convolve(NUM, [1, -1, 0.7]), np.convolve(DEN, [1, -1, 0.7])),
    "hidden-states.json": HIDDEN,
    "zpk.json": {"zeros": [], "poles": [1.2, "0.5+0.5i", [0.5, -0.5]], "gain": 0.2, "dt": 0.1},
    "inverse-powers.mat": mat(
        {"Numerator": [0, 0, 0, 0.2, 0], "Denominator": DEN, "Variable": "z^-1", "Ts": 0.1}
    ),
    "delay.json": tf([0.2, 0, 0], DEN, delay=2),
    "matlab-delay.json": tf([0.2, 0], DEN, InputDelay=1),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_a_controller_for_the_clean_plant(write, name):
    plant = plants.load_plant(write(name, FORMS[name]))
    assert as_ss(plant)(POINTS) == pytest.approx(as_ss(CLEAN)(POINTS), rel=1e-10)
    assert plant.name in (name.split(".")[0], "motor", "Moteur à 20 °C")
    controller = synthesis.stabilize(plant, pole_radius=0.9).controller
    assert synthesis.certify(CLEAN, controller).holds
    assert pole_radius(CLEAN, controller) < 0.9001


def test_dust_goes_and_a_small_gain_stays():
    def delay_of(plant):
        markov = [
            plant.D,
            *(plant.C @ np.linalg.matrix_power(plant.A, k) @ plant.B for k in range(3)),
        ]
        return next(k for k, value in enumerate(markov) if value.any())

    assert delay_of(plants.transfer_function([3e-17, -4.4e-16, 8.9e-16, 0.2], DEN, dt=1)) == 3
    small = plants.transfer_function([1e-17, 2e-16, 1e-16], DEN, dt=1)
    assert as_ss(small)(2) == pytest.approx(5.4e-16 / np.polyval(DEN, 2), rel=1e-12, abs=0)
    fast = plants.transfer_function([1, 2e8, 1e16], [1, 1e8, 2e16, 1e24], dt=1e-9, continuous=True)
    assert (fast.C @ fast.B).item() == pytest.approx(1e-9, rel=0.1)


def test_a_continuous_matlab_delay_is_in_seconds(write):
    lag = {"num": [1], "den": [1, 1], "continuous": True, "Ts": 0.1}
    assert plants.load_plant(write("p.json", lag | {"InputDelay": 0.3})).order == 4
    assert plants.load_plant(write("p.json", lag), dt=0.5).A.item() == pytest.approx(np.exp(-0.5))
    with pytest.raises(InputError, match=r"2\.5 samples of 0\.1 s.*continuous model"):
        plants.load_plant(write("p.json", lag | {"continuous": False, "InputDelay": 2.5}))


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def saved_object(name, class_name):
    """A variable as MATLAB saves a classdef object: no dimensions, and the class's name."""
    flags = element(6, struct.pack("<II", 17, 0))
    names = b"".join(element(1, text) for text in (name, b"MCOS", class_name))
    return mat({}) + element(14, flags + names + element(14, b""))


V73 = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(384) + b"\x89HDF\r\n"
REFUSED = {
    "no-period.json": ({"A": A, "B": B, "C": C}, "sampling period is not specified. Give dt"),
    "continuous.mat": (mat(SS | {"dt": 0}), "continuous = true"),
    "ragged.json": (
        SS | {"A": [[1, 0, 0], [1, 0], [0, 0, 1]]},
        "ragged: row 1 has 3 .* row 2 has 2",
    ),
    "improper.json": (tf([1, 2, 3], [1, 2]), "improper.*add a filter pole"),
    "comma.json": ('{"num": [1], "den": [1, 2], "dt": 0,05}', "0,05 looks like a decimal comma"),
    "comma.toml": ("num = [1]\nden = [1, 2]\ndt = 0,5", "decimal comma"),
    "comma-in-list.json": (
        '{"num": [1], "den": [1, -0,5], "dt": 1}',
        "-0,5 in line 1.*decimal comma",
    ),
    "comma-quoted.json": (SS | {"dt": "0,1"}, "decimal comma. Write 0.1"),
    "ss.mat": (
        saved_object(b"G", b"ss"),
        r"G is a MATLAB ss object.*ssdata\(absorbDelay\(G\)\); save",
    ),
    "tf.mat": (
        mat({"sys": MatlabObject(np.zeros((1, 1), [("num", object)]), "tf")}),
        "MATLAB tf object",
    ),
    "v73.mat": (V73, "v7.3.*save.*'-v7'"),
    "pickled.npz": (npz(SS | {"A": np.array([{}], object)}), "A holds pickled"),
    "model.pkl": (pickle.dumps(SS), "never loaded"),
    "descriptor.mat": (mat(SS | {"E": 2 * np.eye(3)}), "descriptor"),
    "minutes.mat": (mat(SS | {"TimeUnit": "minutes"}), "TimeUnit.*seconds"),
    "dropped.json": (tf(NUM, DEN, gain=2), "gain has no meaning beside num, den"),
    "affine.mat": (mat({"G": SS | {"Offsets": {"u": 1}}}), "Offsets makes the model affine"),
    "lone-pair.json": ({"poles": [[0.5, 0.2]], "gain": 1, "dt": 1}, "conjugate pairs"),
    "names.json": (SS | {"output_names": ["a", "b"]}, "Give a list of 1 text"),
    "twice.json": ('{"dt": 1, "dt": 2}', "appears twice"),
    "two-periods.json": (SS | {"Ts": 0.2}, "'dt' and 'Ts' both"),
    "two-forms.json": (SS | tf(NUM, DEN), "several forms"),
    "half.json": ({"A": A, "B": B, "dt": 1}, "C missing"),
    "typo.mat": (mat(SS | {"continous": 1}), "Did you mean 'continuous'"),
    "lone-pole.json": ({"poles": ["0.5+0.5j"], "gain": 1, "dt": 1}, "conjugate pairs"),
    "empty.json": ("", "empty"),
    "nested.json": ("[" * 100_000, "limit of 16"),
    "dotted.toml": ("a." * 100_000 + "a = 1", "limit of 16"),
    "order.json": ({"A": [[0]] * 5000, "B": 1, "C": 1, "dt": 1}, "5,000, above the limit of 256"),
    "long-delay.json": (SS | {"delay": 10**9}, "from 0 to 256"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_cause(write, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        plants.load_plant(write(name, content))


def test_unstable_cancellations():
    with pytest.raises(InfeasibleError, match=r"1\.5, an unstable pole-zero cancellation"):
        plants.transfer_function([1, -1.5], np.convolve([1, -1.5], [1, -0.3]), dt=1)
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    hidden = plants.state_space(
        T @ np.diag([1.5, 0.5, 0.2]) @ T.T, T[:, 1:], np.eye(2, 3) @ T.T, dt=1
    )
    with pytest.raises(InfeasibleError, match=r"1\.5 cannot be reached"):
        synthesis.stabilize(hidden)


def test_bombs_are_refused_before_memory_is_spent(write, tmp_path):
    zeros = np.zeros((3000, 3000))
    with io.BytesIO() as header, io.BytesIO() as lying:
        np.lib.format.write_array_header_1_0(
            header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
        with zipfile.ZipFile(lying, "w") as archive:
            archive.writestr("A.npy", header.getvalue())
        packed = zlib.compress(struct.pack("<II", 14, 64) + zeros.tobytes())
        bombs = [
            write("a.mat", mat(SS | {"A": zeros}, do_compression=True)),
            write("b.mat", mat(SS | {"A": sparse.csc_matrix((10**8, 3))})),
            write("c.mat", mat({}) + struct.pack("<II", 15, len(packed)) + packed),
            write("a.npz", npz(SS | {"A": zeros}, np.savez_compressed)),
            write("b.npz", lying.getvalue()),
            tmp_path / "huge.json",
        ]
    with bombs[-1].open("wb") as file:
        file.truncate(10**9)
    for path in bombs:
        tracemalloc.start()
        with pytest.raises(InputError, match=r"limit|damaged"):
            plants.load_plant(path)
        spent = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert spent < 2e6, path


@given(seeds)
def test_a_written_model_reads_back_equal(tmp_path_factory, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("models")
    n, m, p, r = random.integers(1, 4, 4)

    def draw(**shapes):
        return {
            key: random.normal(size=s) * 10.0 ** random.integers(-20, 20, s)
            for key, s in shapes.items()
        }

    plant = draw(A=(n, n), B=(n, m), C=(p, n), D=(p, m)) | {"dt": random.random()}
    controller = draw(
        F=(n, n), G=(n, p), P=(n, r), H=(m, n), J=(m, p), Q=(m, r), initial_state=n
    ) | {"dt": 0.1}
    for fields, make, save, load in (
        (plant, plants.Plant, plants.save_plant, plants.load_plant),
        (controller, synthesis.Controller, synthesis.save_controller, synthesis.load_controller),
    ):
        fields["name"] = 'Ω "1", [0,5, 2]'
        save(make(**fields), folder / "m.json")
        lines = (f"{key} = {json.dumps(np.array(value).tolist())}" for key, value in fields.items())
        (folder / "m.toml").write_text("\n".join(lines))
        (folder / "m.mat").write_bytes(mat(fields, do_compression=seed % 2))
        (folder / "m.npz").write_bytes(npz(fields))
        for path in folder.iterdir():
            read = load(path)
            assert all(
                np.array_equal(getattr(read, key), value) for key, value in fields.items()
            ), path


def read_both_ways(path):
    """Either a model or one of the project's errors; anything else fails the test."""
    for load in (plants.load_plant, synthesis.load_controller):
        try:
            assert load(path).dt > 0
        except CipherloopError as error:
            assert 20 < len(str(error)) < 1000


SMALL = [name for name, content in FORMS.items() if len(str(content)) < 10_000]


@examples(600)
@given(st.sampled_from(SMALL), seeds)
def test_damaged_bytes_never_give_a_traceback(tmp_path_factory, name, seed):
    random, content = np.random.default_rng(seed), FORMS[name]
    text = content if isinstance(content, str | bytes) else json.dumps(content)
    data = bytearray(text if isinstance(text, bytes) else text.encode())
    for at in random.integers(0, len(data), random.integers(1, 4)):
        data[at : at + random.choice([0, 1, 1, 1, 1, 8, 10**4])] = random.bytes(
            random.choice([0, 1, 1, 1])
        )
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(data)
    read_both_ways(path)


JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["", "1", "0,5", "1j", "zoh", 1e59, 1e-300]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["A", "dt", "x"]), inner, max_size=2)
    ),
    max_leaves=6,
)
KEYS = sorted(PlantFile.model_fields | ControllerFile.model_fields)
BASES = [
    SS,
    tf(NUM, DEN),
    FORMS["zpk.json"],
    {"kp": 1, "kd": 1, "tf": 1, "dt": 1},
    {"F": 1, "G": 1, "H": 1, "dt": 1},
]


@examples(600)
@given(
    st.sampled_from(BASES), st.booleans(), st.dictionaries(st.sampled_from(KEYS), JUNK, max_size=2)
)
@example(BASES[-1], True, {"G": []})
@example(BASES[-1], True, {"H": []})
def test_wrong_values_never_give_a_traceback(tmp_path_factory, base, continuous, changes):
    path = tmp_path_factory.getbasetemp() / "junk.json"
    path.write_text(json.dumps(base | {"continuous": continuous} | changes))
    read_both_ways(path)


def test_a_file_that_says_neither_period_nor_time_base(write):
    path = write("lag.mat", mat({"A": -1, "B": 1, "C": 1}))
    with pytest.raises(InputError, match=r"--dt.*--continuous"):
        plants.load_plant(path)
    assert plants.load_plant(path, dt=0.5).A.item() == -1
    assert plants.load_plant(path, dt=0.5, continuous=True).A.item() == np.exp(-0.5)
    laplace = write("s.json", tf([1], [1, 1], Variable="S"))
    assert plants.load_plant(laplace).A.item() == pytest.approx(np.exp(-0.1))
    with pytest.raises(InputError, match="both as discrete and as continuous"):
        plants.load_plant(write("z.json", SS | {"continuous": False}), continuous=True)


def test_signals_keep_their_names(write, tmp_path):
    names = np.array([["level"], ["flow"]], object)
    matlab = SS | {"C": np.eye(2, 3), "D": 0, "OutputName": names, "InputName": "valve"}
    plant = plants.load_plant(write("tank.mat", mat({"G": matlab | {"InputUnit": "%"}})))
    plants.save_plant(plant, tmp_path / "saved.json")
    for read in (plant, plants.load_plant(tmp_path / "saved.json")):
        assert (read.name, *read.input_labels) == ("tank", "valve (%)")
        assert read.output_labels == ("level", "flow")
    labelled = control.ss(as_ss(CLEAN), outputs="angle")
    assert plants.from_system(labelled).describe().startswith("order 3, from u1 to angle")
