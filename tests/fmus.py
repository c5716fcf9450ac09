"""FMUs for the tests: the tank of tank.c in each of its forms, and a heater from pythonfmu."""

import io
import shutil
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy import fmi2, fmi3

import plants

# Name, causality and start value, in the order of tank.c.
VARIABLES = [
    *[("level", "local", 1), ("flow", "local", 0), ("pumped", "local", 0)],
    *[(f"der({name})", "local", None) for name in ("level", "flow", "pumped")],
    *[("pump", "input", 0.5), ("rain", "input", 0)],
    *[("gauge", "output", None), ("outflow", "output", None)],
    *[("tank.Area", "parameter", 2), ("tank.leak", "parameter", 0.5), ("lag", "parameter", 0.5)],
    *[("direct", "parameter", 0), ("rim", "parameter", 1e30), ("bucket_s", "parameter", 1e30)],
    *[("fault_s", "parameter", 1e30), ("skew", "parameter", 1), ("stale", "parameter", 0)],
    ("spill", "parameter", 0),
]
REFUSES, CRASHES, GIVES_NAN, ENDS = 1, 2, 3, 4
SISO = {"inputs": "pump", "outputs": "gauge"}
HEATER = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Heater(Fmi2Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.power, self.heat, self.gain = 0.0, 21.0, 0.6
        self.register_variable(Real("power", causality=Fmi2Causality.input))
        self.register_variable(Real("heat", causality=Fmi2Causality.output))
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("gain", **fixed))

    def do_step(self, time, span):
        above = self.heat - 21
        self.heat += span * (self.gain * self.power - above - 0.002 * above**2) / 20
        return True
"""


def by_hand(level, area=2):
    """The tank's linear model from the pump to the gauge, and the pump's input at rest."""
    A = [[-0.5 / (2 * np.sqrt(level)) / area, 1 / area], [0, -2]]
    return plants.state_space(A, [0, 4], [1, 0], dt=0.25, continuous=True), np.sqrt(level) / 4


@cache
def library():
    if not shutil.which("cc"):
        pytest.skip("it needs a C compiler")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_name("tank.c"), Path(folder, "tank.so")
        # FMPy wants every function of the standard. Those that tank.c lacks only fail.
        classes = fmi2.FMU2Model, fmi2.FMU2Slave, fmi3.FMU3Model, fmi3.FMU3Slave
        names = {name for each in classes for name in dir(each) if name.startswith("fmi")}
        rest = "".join(f"__attribute__((weak)) int {name}() {{ return 3; }}\n" for name in names)
        Path(folder, "rest.c").write_text(rest)
        words = ["cc", "-shared", "-fPIC", source, "rest.c", "-o", target, "-lm"]
        subprocess.run(words, cwd=folder, check=True)
        return target.read_bytes()


def _variables(version, arrays):
    for reference, (name, causality, start) in enumerate(VARIABLES):
        own = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        own += ' variability="fixed"' * (causality == "parameter")
        own += ' initial="exact"' * (reference < 3)
        value = f' start="{start}"' * (start is not None) + ' min="0.1"' * (name == "tank.Area")
        value += {"pump": ' unit="V"', "gauge": ' unit="m"'}.get(name, "")
        value += f' derivative="{reference - version}"' * name.startswith("der")
        if version == 2:
            yield f"<ScalarVariable {own}><Real{value}/></ScalarVariable>"
        elif not (arrays and causality in ("input", "output")):
            yield f"<Float64 {own}{value}/>"
    fault = 'name="fault" valueReference="50" causality="parameter" variability="fixed"'
    if version == 2:
        yield f'<ScalarVariable {fault}><Integer start="0"/></ScalarVariable>'
        return
    yield f'<Int32 {fault} start="0"/>'
    for own in (
        'name="u" valueReference="100" causality="input" start="0.5 0"',
        'name="y" valueReference="101" causality="output"',
    ):
        yield f'<Float64 {own}><Dimension start="2"/></Float64>' * arrays


def description(
    version=2, kind="ModelExchange", slopes=True, alone=False, states=True, arrays=False
):
    token = f'{"guid" if version == 2 else "instantiationToken"}="{"alone" if alone else "tank"}"'
    offers = f'providesDirectionalDerivative{"s" * (version == 3)}="{str(slopes).lower()}"'
    offers += f' canBeInstantiatedOnlyOncePerProcess="{str(alone).lower()}"'
    if version == 2:
        rates = "".join(f'<Unknown index="{index}"/>' for index in (4, 5, 6))
        structure = f"<Derivatives>{rates}</Derivatives>" * states
    else:
        rates = "".join(f'<ContinuousStateDerivative valueReference="{r}"/>' for r in (3, 4, 5))
        structure = rates * states + '<EventIndicator valueReference="0"/>'
    indicators = ' numberOfEventIndicators="1"' * (version == 2)
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tank" {token}{indicators}>'
        f'<{kind} modelIdentifier="tank" {offers}/>'
        f"<ModelVariables>{''.join(_variables(version, arrays))}</ModelVariables>"
        f"<ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def packed(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return data.getvalue()


def tank_files(version=2, **form):
    folder = fmpy.platform if version == 2 else fmpy.platform_tuple
    binary = f"binaries/{folder}/tank{fmpy.sharedLibraryExtension}"
    return {"modelDescription.xml": description(version, **form), binary: library()}


def tank(folder, name="tank.fmu", **form):
    Path(folder, name).write_bytes(packed(tank_files(**form)))
    return Path(folder, name)


def heater(folder):
    Path(folder, "heater.py").write_text(HEATER)
    words = [sys.executable, "-m", "pythonfmu", "build", "-f", "heater.py"]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return Path(folder, "Heater.fmu")
