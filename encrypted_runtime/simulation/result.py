"""The result of a run, and the exceptions that carry an unfinished one."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from cipherloop_core.display import html_table
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.simulation.figures import RunRecord
from encrypted_runtime.simulation.tables import run_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class Run(RunRecord):
    """An encrypted loop beside its baselines, each a separate closed loop.

    Attributes
    ----------
    steps
        Number of steps made.
    encrypted, plain
        The controller on ciphertexts, and the same controller in doubles.
    original
        The controller that it was converted from, if it was.
    max_input_error
        The largest ``|u - u_plain|`` over all steps, inputs and loops, before any limit.
    max_output_gap
        The largest distance of ``y`` from that under the user's own controller: the original if
        there is one, and else the plaintext one.
    saturated_steps
        At how many steps a limit changed the input.
    attack
        Its `kind`, `began_s` and `caught_s`, if one was simulated.
    actual_plant
        What was simulated, or its linearisation, if that was not `plant`.
    envelope
        For a fleet, the least and the greatest of each signal over the encrypted loops. The other
        trajectories are those of the first loop.
    step_ms
        All cryptographic work of a step, what is done ahead included.
    latency_ms
        From the measurement coming in to the input going out.
    bytes_sent, bytes_received
        Size of a step's messages to and from the evaluator.
    resends, rebuilds, key_changes
        How often a message was repeated, a server's lost state was rebuilt, and the key changed.
    missed_deadlines
        Periods that passed without a new input; None unless the run was paced.
    unbounded
        Why the bound does not apply, as with a nonlinear plant; None if it does.
    stopped
        Why the run ended early; None if it did not.
    network
        The `NetworkVerdict` on the simulated network, or with a deadline on the measured delays.
    age
        With either, how many steps old the newest input was at each row.
    details
        For cipherloop's own plots and files. Its contents may change in any release.
    """

    def plot(self) -> "Figure":
        """Draw outputs, inputs and the error against its bound. Call `savefig` on the result."""
        from encrypted_runtime.simulation.plots import plot_run

        return plot_run(self)

    def _repr_html_(self) -> str:
        from encrypted_runtime.simulation.plots import html_image

        notes = [*filter(None, [self.stopped]), *self.warnings]
        return html_table(run_rows(self), notes=notes) + html_image(self.plot(), "The run")


def with_details(run: Run, **changes: Any) -> Run:
    return replace(run, details=replace(run.details, **changes))


class RunStoppedError(InfeasibleError):
    """The loop was lost, or a guarantee broke. `run` holds the steps made until then."""

    def __init__(self, message: str, run: Run | None = None) -> None:
        super().__init__(message)
        self.run = run


class RunInterrupted(KeyboardInterrupt):
    """Ctrl-C during a run. `run` holds the steps made until then."""

    def __init__(self, message: str, run: Run | None = None) -> None:
        super().__init__(message)
        self.run = run
