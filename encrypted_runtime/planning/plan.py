"""The encryption plan: what will run, at which parameters, and how far it can stray."""

from dataclasses import dataclass, field

from cipherloop_core.display import html_table
from encrypted_runtime.crypto.parameters import SECURITY_BITS
from encrypted_runtime.planning.program import Program
from synthesis import Certificate

FIGURES = ("tolerance", "error_bound", "worst_case_error", "distrust_server")


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Parameters chosen before a run. It holds no key, but it may hold the gains.

    Attributes
    ----------
    tolerance
        The largest ``|u - u_plain|`` that was asked for.
    error_bound
        What the parameters guarantee, except with probability 2^-40 a step. The stream scheme
        has no such exception.
    worst_case_error
        The same under any server whose replies are accepted; None if nothing checks them, or if a
        run's saturation leaves it unproved.
    distrust_server
        Whether that figure, too, was made to meet the tolerance.
    certificate, warnings
        From `provision`: the certificate of the loop, and all that it warns of.
    """

    tolerance: float
    error_bound: float
    worst_case_error: float | None = None
    distrust_server: bool = False
    certificate: Certificate | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    _program: Program = field(repr=False)

    @property
    def scheme(self) -> str:
        """One of "ckks", "bfv" and "stream"."""
        return self._program.parameters.scheme

    @property
    def mode(self) -> str:
        """Either "recursive" or "reencrypt"."""
        return "reencrypt" if self._program.ports.echo else "recursive"

    @property
    def hide_gains(self) -> bool:
        """Whether the gains are encrypted."""
        return self._program.hidden

    @property
    def hide_state_matrix(self) -> bool:
        """Whether `F` is encrypted in recursive mode."""
        return self._program.layout.hidden_feedback

    @property
    def monitor(self) -> bool:
        """Whether the plant side holds the controller, and checks each reply against it."""
        return self._program.thresholds is not None

    @property
    def verified(self) -> bool:
        """Whether the actuator checks each reply exactly and with no gains, as in a stream."""
        return self._program.is_stream

    @property
    def actuator_mixes(self) -> bool:
        """Whether the actuator decrypts states and applies `H`, so the plant side must hold `H`."""
        return not self._program.ports.gives_input

    @property
    def generic(self) -> bool:
        """Whether `F` holds only delays and integrators, and so tells a server next to nothing."""
        return self._program.integrators is not None

    @property
    def ring_degree(self) -> int:
        """Degree of the ciphertexts' polynomials."""
        return self._program.parameters.ring_degree

    @property
    def modulus_bits(self) -> int:
        """Size of the whole coefficient modulus, which is what security depends on."""
        return sum(self._program.parameters.prime_bits)

    @property
    def security_bits(self) -> int:
        """The classical security level that SEAL checks the parameters against."""
        return SECURITY_BITS

    @property
    def hidden(self) -> tuple[str, ...]:
        """What the server cannot see."""
        signals = ("measurements y", "references r", "inputs u", "controller state")
        return (*signals, *(item for item, hidden in self._coefficients() if hidden))

    @property
    def visible(self) -> tuple[str, ...]:
        """What the server can see."""
        rounded = " rounded up" * self.hide_state_matrix
        sizes = (
            "encryption parameters",
            f"controller order{rounded}, numbers of signals and loops",
            *["whether the controller has an initial state"] * self.verified,
            "timing",
        )
        return (*sizes, *(item for item, hidden in self._coefficients() if not hidden))

    def _repr_html_(self) -> str:
        return html_table([*guarantee_rows(self), *plan_rows(self)])

    def _coefficients(self) -> list[tuple[str, bool]]:
        echo = self._program.ports.echo
        items = [("state matrix F", self.hide_state_matrix or (self.hide_gains and echo))]
        if self.hide_state_matrix:
            read = [("how many states the actuator reads", False)] * (self._program.layout.rows > 1)
            return [*items, *read, ("gains G, P, H, J, Q", True)]
        if self.generic and not echo:
            items.append(
                (f"that F is generic: delays and {self._program.integrators} integrator(s)", False)
            )
        if self._program.layout.rows > 1 and not echo:
            items.append(("which states the actuator reads", False))
        return [*items, ("gains G, P, H, J, Q", self.hide_gains)]


def plan_of(program: Program) -> Plan:
    figures = {key: getattr(program, key) for key in FIGURES}
    if program.is_stream:
        figures["worst_case_error"] = program.error_bound
    return Plan(**figures, _program=program)


def guarantee_rows(plan: Plan) -> list[tuple[str, str]]:
    figures = [("bound", f"{plan.error_bound:.3g}"), ("tolerance", f"{plan.tolerance:.3g}")]
    return [("mode", plan.mode), *figures, worst_case_row(plan, None)]


def worst_case_row(plan: Plan, unbounded: str | None) -> tuple[str, str]:
    label = "bound under a dishonest server"
    if plan.worst_case_error is not None and not unbounded:
        return label, f"{plan.worst_case_error:.3g}"
    reason = (
        (unbounded or "the input saturates")
        if plan.monitor or plan.verified
        else "there is no monitor"
    )
    return label, f"none: {reason}"


def plan_rows(plan: Plan) -> list[tuple[str, str]]:
    sizes = f"ring degree {plan.ring_degree}, {plan.modulus_bits}-bit modulus"
    name = "stream, with pads under BFV" if plan.verified else plan.scheme.upper()
    return [
        ("encryption", f"{name}, {sizes}, {plan.security_bits}-bit security"),
        ("hidden from the server", "; ".join(plan.hidden)),
        ("visible to the server", "; ".join(plan.visible)),
    ]
