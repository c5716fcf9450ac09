"""The ``design``, ``convert`` and ``check`` commands."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import cipherloop
from cipherloop.cli.flags import flags_of
from cipherloop.cli.terminal import progress_bar, say, show_table
from cipherloop_core.atomic import require_writable
from cipherloop_core.display import printable
from cipherloop_core.errors import InfeasibleError, InputError
from encrypted_runtime.network.options import Network
from plants.fmu.options import FmuChoices
from synthesis.options import Converting, Designing

PlantPath = Annotated[Path, typer.Argument(metavar="PLANT", help="The plant file.")]
ControllerPath = Annotated[Path, typer.Argument(metavar="CONTROLLER", help="The controller file.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="FILE", help="The JSON file to write.")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE.png", help="Draw poles, sensitivity and step response.")
]
Period = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="The sampling period, if PLANT has none.")
]
Continuous = Annotated[
    bool, typer.Option("--continuous", help="PLANT is continuous, and does not say so.")
]


@flags_of(FmuChoices, into="fmu")
@flags_of(Designing)
def design(
    plant: PlantPath,
    output: Output,
    plot: Plot = None,
    dt: Period = None,
    continuous: Continuous = False,
    *,
    fmu: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Design an integer controller that stabilises a plant."""
    _check_outputs(output, plot, plant)
    model = _plant(plant, dt, continuous, fmu)
    with progress_bar("searching") as progress:
        result = cipherloop.stabilize(model, progress=progress, **options)
    _deliver(result, output, plot)


@flags_of(FmuChoices, into="fmu")
@flags_of(Converting)
def convert(
    plant: PlantPath,
    controller: ControllerPath,
    output: Output,
    plot: Plot = None,
    dt: Period = None,
    continuous: Continuous = False,
    *,
    fmu: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Convert a controller to an integer one with the same reference response."""
    _check_outputs(output, plot, plant, controller)
    model, given = read_loop(plant, controller, dt, continuous, fmu)
    with progress_bar("searching") as progress:
        result = cipherloop.convert(model, given, progress=progress, **options)
    _deliver(result, output, plot)


@flags_of(FmuChoices, into="fmu")
@flags_of(Network)
def check(
    plant: PlantPath,
    controller: ControllerPath,
    original: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Compare with this controller's response.")
    ] = None,
    dt: Period = None,
    continuous: Continuous = False,
    *,
    fmu: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Recompute a controller's certificate, also on a network. Exits with 1 unless it holds."""
    from synthesis.certificate.figures import REFERENCE_TOLERANCE
    from synthesis.certificate.instability import stable_loop
    from synthesis.controller_file import made_for_same_plant

    model, checked = read_loop(plant, controller, dt, continuous, fmu)
    if original:
        checked = replace(checked, original=_controller("original", original, model))
    verdict = cipherloop.check_network(model, checked, options) if options else None
    certificate = cipherloop.certify(model, checked)
    show_certificate(certificate)
    if verdict:
        show_table(verdict.rows())
    # A controller that was made for a delay may be stable only with it.
    if not (verdict and verdict.stable):
        stable_loop(model, checked)
    if verdict and not verdict.stable:
        raise InfeasibleError(verdict.failure or verdict.warnings[0])
    for warning in verdict.warnings if verdict else ():
        say(f"warning: {warning}")
    if not certificate.integer:
        raise InfeasibleError(
            "the loop is stable, but F is not an integer matrix. Run cipherloop convert, or use it "
            "as it is in re-encrypting mode."
        )
    if certificate.holds or not certificate.stable:
        return
    change = (
        f"its reference response differs from the original's by {certificate.reference_change:.3g}"
    )
    if original or made_for_same_plant(controller, certificate):
        raise InfeasibleError(
            f"the loop is stable, but {change}, above {REFERENCE_TOLERANCE:g}. Convert the "
            "original again."
        )
    if certificate.baseline and not certificate.baseline.stable:
        change = "the original's loop is not stable here"
    say(
        "warning: the loop is stable, but this is not the plant that the controller was made for: "
        f"{change}."
    )


def read_loop(
    plant: Path, controller: Path, dt: float | None, continuous: bool, fmu: dict[str, Any]
) -> tuple["cipherloop.Plant", "cipherloop.Controller"]:
    from synthesis.controller_file import require_two_models

    model = _plant(plant, dt, continuous, fmu)
    if plant.resolve() == controller.resolve():
        require_two_models(controller)
    return model, _controller("controller", controller, model)


def _plant(
    path: Path, dt: float | None, continuous: bool, fmu: dict[str, Any]
) -> "cipherloop.Plant":
    import numpy as np

    plant = cipherloop.load_plant(path, dt=dt, continuous=continuous, **fmu)
    print(printable(f"plant {plant.name}: {plant.describe()}"), flush=True)
    poles = np.linalg.eigvals(plant.A)
    if "discrete" in plant.notes and poles.real.max() <= 1e-9 and np.abs(poles).max() > 1:
        say(
            f"warning: {path} is read as discrete, and so as unstable, but its poles are those of "
            "a stable continuous model. If it is one, add continuous = true or --continuous."
        )
    return plant


def _controller(role: str, path: Path, plant: "cipherloop.Plant") -> "cipherloop.Controller":
    controller = cipherloop.load_controller(path, plant=plant)
    print(printable(f"{role} {controller.name}: {controller.describe()}"), flush=True)
    return controller


def _check_outputs(output: Path, plot: Path | None, *inputs: Path) -> None:
    if output.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{output} is an input file, and would be lost. Give -o another name.")
    if output.suffix.lower() in (".toml", ".mat", ".npz", ".png"):
        raise InputError(f"controllers are written as JSON, not as {output.name}. End -o in .json.")
    if plot and plot.suffix.lower() != ".png":
        raise InputError(f"the plot is a PNG, not {plot.name}. End --plot in .png.")
    for path in filter(None, (output, plot)):
        require_writable(path.parent)


def _deliver(result: "cipherloop.Design", output: Path, plot: Path | None) -> None:
    from scenarios.report.files import save_figure

    cipherloop.save_controller(result, output)
    if plot:
        save_figure(cipherloop.plot_design(result), plot)
    show_certificate(result.certificate)
    print(printable(f"method: {result.method}; written to {output}"))


def show_certificate(certificate: "cipherloop.Certificate") -> None:
    from synthesis.certificate.figures import MARGINS_ASSUME, certificate_rows

    header, *rows = certificate_rows(certificate)
    show_table(rows, header if certificate.baseline else ())
    if certificate.stable:
        print(MARGINS_ASSUME)
    for warning in certificate.warnings:
        say(f"warning: {warning}")
