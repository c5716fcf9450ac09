"""The check that signals stay within the ranges that the encryption was planned for."""

import numpy as np

from cipherloop_core.arrays import Array, Within
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.planning.program import Program


class RangeError(InfeasibleError):
    """A signal left the range that the encryption was planned for. It was not applied."""


class ImplausibleError(RangeError):
    """A reply is not what the control law gives."""


class RangeCheck:
    def __init__(self, ranges: Array, names: list[str], loops: int) -> None:
        self._ranges, self._names, self._within = ranges, names, Within(ranges, loops)

    @classmethod
    def of_signals(cls, program: Program, references: int) -> "RangeCheck":
        layout = program.layout
        return cls(
            program.ranges[: layout.channels], signal_names(program, references), layout.loops
        )

    @classmethod
    def of_results(cls, program: Program) -> "RangeCheck":
        layout = program.layout
        return cls(program.ranges[layout.channels :], _result_names(program), layout.loops)

    def require(self, values: Array, verb: str) -> None:
        if self._within(values):
            return
        row, loop = np.argwhere(~(np.abs(values) <= self._ranges[:, None]))[0]
        where = f" of loop {loop + 1}" if values.shape[1] > 1 else ""
        subject = f"{self._names[row]}{where} {verb} {values[row, loop]:.6g}"
        raise outside_range(subject, self._ranges[row])


def outside_range(subject: str, most: float) -> RangeError:
    return RangeError(f"{subject}, outside its planned range of +/-{most:.6g}")


def beyond_range(program: Program, row: int) -> RangeError:
    """For a result whose value must not be shown."""
    most = program.ranges[program.layout.channels + row]
    return outside_range(f"{_result_names(program)[row]} would be too large", most)


def signal_names(program: Program, references: int) -> list[str]:
    """After the user's `references` come the cuts, if the controller takes them."""
    ports = program.ports
    names = [f"the measurement y{i + 1}" for i in range(ports.outputs)]
    names += [
        f"the reference r{i + 1}"
        if i < references
        else f"the applied input u{i + 1 - references} less the wanted one"
        for i in ports.references
    ]
    return names + _result_names(program) * ports.echo


def _result_names(program: Program) -> list[str]:
    named = program.ports.gives_input
    rows = range(program.layout.rows)
    return [f"the input u{i + 1}" if named else "a controller state" for i in rows]
