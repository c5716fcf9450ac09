"""Ranges for a rig, proposed from a simulation of it in plaintext."""

from typing import Any

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError, InputError
from cipherloop_core.threads import one_thread
from encrypted_runtime.loop.stepping import Loop
from encrypted_runtime.options import Actuation
from encrypted_runtime.plant_side.preparing import prepared
from encrypted_runtime.simulation.options import Simulating
from encrypted_runtime.simulation.simulate import staged
from synthesis.certificate.instability import stable_loop

# A rig is given so many times the simulation's peaks, and room for so many deviations of noise.
_ROOM, _DEVIATIONS = 2, 6
# A signal that stays at rest gets this share of the largest of its kind.
_LEAST = 0.01
_LOST = 1e30


@one_thread()
def propose_ranges(options: Simulating) -> dict[str, Any]:
    """Keywords of `provision`: the ranges, and the limits and the point that they count from.

    They are round numbers, as they depend on the gains and will be stored by the plant.
    """
    model, controller, c = staged(options)
    controller = prepared(model, controller, options, c.limits is not None)
    if not c.channel:
        stable_loop(c.plant, controller)
    loop, y, u = Loop(c, c.running(controller)), np.zeros(model.outputs), np.zeros(model.inputs)
    with np.errstate(all="ignore"):
        for _ in range(c.steps):
            outputs, inputs = loop.step()
            y, u = np.maximum(y, abs(outputs).max(axis=1)), np.maximum(u, abs(inputs).max(axis=1))
    if loop.fault:
        raise InfeasibleError(f"the scenario gives no ranges. {loop.fault}")
    if not (y.max() < _LOST and u.max() < _LOST):
        raise InfeasibleError(
            "the scenario's loop is lost, so it gives no ranges. Run it to see why."
        )
    if not (y.any() and u.any()):
        raise InputError(
            "nothing moves in the scenario. Give it the steps and loads that you expect."
        )
    r = abs(c.reference.values).max(axis=0)
    y = _ROOM * y + (0 if c.noise is None else _DEVIATIONS * c.noise[:, 0])
    if options.reference is not None and len(r) == len(y) and not r.any():
        # Its set-point happens to be the operating point, but a rig's will not always be.
        r = y / _ROOM
    u = _rounded_up(_ROOM * np.maximum(u, _LEAST * u.max()))
    if c.limits:
        further = np.maximum(abs(c.limits.low), abs(c.limits.high))[:, 0]
        u = np.where(np.isfinite(further), further, u)
    given = {each.name: getattr(options, each.name) for each in Actuation.declarations()}
    rest = {key: getattr(c.rest, key).tolist() for key in "uyr"}
    return {key: value for key, value in given.items() if value is not None} | {
        "operating_point": rest if any(map(np.any, rest.values())) else None,
        "output_range": _rounded_up(np.maximum(y, _LEAST * y.max())).tolist(),
        "input_range": u.tolist(),
        "reference_range": np.where(r > 0, _rounded_up(_ROOM * np.where(r > 0, r, 1)), 0).tolist(),
    }


def _rounded_up(sizes: Array) -> Array:
    """To 1, 2 or 5 times a power of ten."""
    powers = np.floor(np.log10(sizes)).astype(int)
    return np.array(
        [
            next(x for n in (1, 2, 5, 10, 20) if (x := float(f"{n}e{power}")) >= size)
            for size, power in zip(sizes, powers, strict=True)
        ]
    )
