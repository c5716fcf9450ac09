"""Pictures of a closed loop: its poles, its sensitivity and its step response."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from encrypted_runtime.loop.conditions import Conditions
from encrypted_runtime.loop.stepping import Loop
from encrypted_runtime.options import Scene
from encrypted_runtime.simulation.plots import STYLES, label_axes, title_text
from plants import Plant
from synthesis import Controller, Design
from synthesis.certificate.closed_loop import ClosedLoop

_UNCONSTRAINED = "unconstrained LQG"


@dataclass(frozen=True)
class _Curve:
    label: str
    controller: Controller
    loop: ClosedLoop
    style: str


class LoopPlots:
    """A controller's loop, over that of its original or of an unconstrained design."""

    def __init__(self, plant: Plant, controller: Controller, baseline: Controller | None) -> None:
        self._plant = plant
        self._curves = [
            _Curve("this controller", controller, ClosedLoop(plant, controller), "encrypted")
        ]
        if baseline:
            label = "original" if controller.original else _UNCONSTRAINED
            self._curves.insert(0, _Curve(label, baseline, ClosedLoop(plant, baseline), "original"))

    def poles(self, axes: Axes) -> None:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        axes.plot(circle.real, circle.imag, **STYLES["reference"])
        for curve in self._curves:
            poles, marker = curve.loop.poles, "o" if curve.style == "original" else "x"
            color = STYLES[curve.style]["color"]
            axes.plot(poles.real, poles.imag, marker, color=color, label=curve.label)
        axes.set_aspect("equal", adjustable="datalim")
        self._finish(axes, "closed-loop poles, imaginary part", "real part")

    def sensitivity(self, axes: Axes) -> None:
        for curve in self._curves:
            angles = curve.loop.angles
            angles = np.union1d(np.geomspace(angles[1] / 4, 20 * angles[1], 30), angles[1:])
            angles = angles[angles <= np.pi]
            gains = np.linalg.norm(
                curve.loop.response("noise", "measurement")(angles), 2, axis=(1, 2)
            )
            hertz = angles / (2 * np.pi * self._plant.dt)
            axes.loglog(hertz, gains, label=curve.label, **STYLES[curve.style])
        axes.axhline(1, **STYLES["reference"])
        self._finish(axes, "sensitivity |S|", "frequency (Hz)")

    def step_response(self, axes: Axes) -> None:
        radius = max(self._curves[-1].loop.pole_radius, 0.5)
        steps = int(np.clip(-6 / np.log(radius), 30, 20_000))
        # The unconstrained design takes no reference.
        for curve in [c for c in self._curves if c.label != _UNCONSTRAINED]:
            c = replace(curve.controller, initial_state=np.zeros(curve.controller.order))
            conditions = Conditions.of(self._plant, c.references, Scene(steps=steps, reference=1.0))
            loop = Loop(conditions, c)
            outputs = np.array([loop.step()[0][:, 0] for _ in range(steps)])
            lines = axes.plot(np.arange(steps) * self._plant.dt, outputs, **STYLES[curve.style])
            lines[0].set_label(curve.label)
        name = self._plant.output_labels[0] if self._plant.outputs == 1 else "y"
        self._finish(axes, f"{name} after a unit step in r", "time (s)")

    def _finish(self, axes: Axes, up: str, across: str) -> None:
        label_axes(axes, up, across)
        axes.legend(
            frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1)
        )


def design_figure(design: Design) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained", dpi=110)
    plots = LoopPlots(design.plant, design.controller, design.baseline)
    for draw, axes in zip(
        (plots.poles, plots.sensitivity, plots.step_response), figure.subplots(1, 3), strict=True
    ):
        draw(axes)
    title = f"{title_text(design.plant.name)}, order {design.controller.order} integer controller"
    figure.suptitle(title, parse_math=False)
    return figure
