"""The ``design``, ``convert`` and ``check`` commands."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

import cipherloop
from cipherloop.cli.terminal import progress_bar, say, show_table
from cipherloop_core.atomic import require_writable
from cipherloop_core.display import printable
from cipherloop_core.errors import InfeasibleError, InputError

Number = TypeVar("Number", float, complex)

PlantPath = Annotated[Path, typer.Argument(metavar="PLANT", help="The plant file.")]
ControllerPath = Annotated[Path, typer.Argument(metavar="CONTROLLER", help="The controller file.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="FILE", help="The JSON file to write.")
]
PoleRadius = Annotated[float | None, typer.Option(metavar="R", help="Keep the poles within R.")]
MaxOrder = Annotated[int | None, typer.Option(metavar="N", help="Use at most N states.")]
Method = Annotated[
    str, typer.Option(metavar="search|paper", help="The search, or the paper's algorithm.")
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
InitialPoles = Annotated[
    str | None,
    typer.Option(
        metavar="LIST", help="Paper: roots of the initial polynomial, as 0.3,0.6+0.1j,..."
    ),
]


def design(
    plant: PlantPath,
    output: Output,
    pole_radius: PoleRadius = None,
    max_order: MaxOrder = None,
    integral: Annotated[
        bool, typer.Option("--integral", help="Include an exact integrator.")
    ] = False,
    strictly_proper: Annotated[
        bool, typer.Option("--strictly-proper", help="Leave a full period for the computation.")
    ] = False,
    plot: Plot = None,
    method: Method = "search",
    initial_poles: InitialPoles = None,
    biproper: Annotated[
        bool, typer.Option("--biproper", help="Paper: apply its Remark 1.")
    ] = False,
    fir: Annotated[
        bool, typer.Option("--fir", help="Paper: put every controller pole at 0.")
    ] = False,
    dt: Period = None,
    continuous: Continuous = False,
) -> None:
    """Design an integer controller that stabilises a plant."""
    _check_outputs(output, plot, plant)
    model = _plant(plant, dt, continuous)
    with progress_bar("searching") as progress:
        result = cipherloop.stabilize(
            model,
            integral=integral,
            strictly_proper=strictly_proper,
            biproper=biproper,
            fir=fir,
            progress=progress,
            **_shared(pole_radius, max_order, method, initial_poles),
        )
    _deliver(result, output, plot)


def convert(
    plant: PlantPath,
    controller: ControllerPath,
    output: Output,
    pole_radius: PoleRadius = None,
    max_order: MaxOrder = None,
    generic: Annotated[
        bool, typer.Option("--generic", help="F holds only delays and integrators.")
    ] = False,
    anti_windup: Annotated[
        bool, typer.Option("--anti-windup", help="Choose one if the controller has none.")
    ] = False,
    plant_state: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Reproduce the original's transient from this state."),
    ] = None,
    plot: Plot = None,
    method: Method = "search",
    initial_poles: InitialPoles = None,
    dt: Period = None,
    continuous: Continuous = False,
) -> None:
    """Convert a controller to an integer one with the same reference response."""
    _check_outputs(output, plot, plant, controller)
    model, given = read_loop(plant, controller, dt, continuous)
    with progress_bar("searching") as progress:
        result = cipherloop.convert(
            model,
            given,
            generic=generic,
            anti_windup=anti_windup,
            plant_state=_numbers("--plant-state", plant_state, float),
            progress=progress,
            **_shared(pole_radius, max_order, method, initial_poles),
        )
    _deliver(result, output, plot)


def check(
    plant: PlantPath,
    controller: ControllerPath,
    original: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Compare with this controller's response.")
    ] = None,
    dt: Period = None,
    continuous: Continuous = False,
) -> None:
    """Recompute a controller's certificate. Exits with 1 unless it holds."""
    from synthesis.certificate.figures import REFERENCE_TOLERANCE
    from synthesis.certificate.instability import stable_loop
    from synthesis.controller_file import made_for_same_plant

    model, checked = read_loop(plant, controller, dt, continuous)
    if original:
        checked = replace(checked, original=_controller("original", original, model))
    certificate = cipherloop.certify(model, checked)
    _show(certificate)
    stable_loop(model, checked)
    if not certificate.integer:
        raise InfeasibleError(
            "the loop is stable, but F is not an integer matrix. Run cipherloop convert."
        )
    if certificate.holds:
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


def _shared(
    pole_radius: float | None, max_order: int | None, method: str, initial_poles: str | None
) -> dict[str, Any]:
    return {
        "pole_radius": pole_radius,
        "max_order": max_order,
        "method": method,
        "initial_poles": _numbers("--initial-poles", initial_poles, _complex),
    }


def _complex(word: str) -> complex:
    word = word.replace(" ", "")
    return complex(word[:-1] + "j" if word.endswith("i") else word)


def _numbers(option: str, text: str | None, parse: Callable[[str], Number]) -> list[Number] | None:
    if text is None:
        return None
    numbers = []
    for word in filter(str.strip, text.split(",")):
        try:
            numbers.append(parse(word))
        except ValueError:
            raise InputError(f"{option} holds {word!r}. Give numbers between commas.") from None
    return numbers


def read_loop(
    plant: Path, controller: Path, dt: float | None, continuous: bool
) -> tuple["cipherloop.Plant", "cipherloop.Controller"]:
    from synthesis.controller_file import require_two_models

    model = _plant(plant, dt, continuous)
    if plant.resolve() == controller.resolve():
        require_two_models(controller)
    return model, _controller("controller", controller, model)


def _plant(path: Path, dt: float | None, continuous: bool) -> "cipherloop.Plant":
    import numpy as np

    plant = cipherloop.load_plant(path, dt=dt, continuous=continuous)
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
    _show(result.certificate)
    print(printable(f"method: {result.method}; written to {output}"))


def _show(certificate: "cipherloop.Certificate") -> None:
    from synthesis.certificate.figures import MARGINS_ASSUME, certificate_rows

    header, *rows = certificate_rows(certificate)
    show_table(rows, header if certificate.baseline else ())
    if certificate.stable:
        print(MARGINS_ASSUME)
    for warning in certificate.warnings:
        say(f"warning: {warning}")
