"""The encryption plan: what will run, at which parameters, and how far it can stray."""

from dataclasses import dataclass, field

from encrypted_runtime._bound import Scales
from encrypted_runtime._layout import Layout
from encrypted_runtime._parameters import SECURITY_BITS, Parameters
from encrypted_runtime._recurrence import Recurrence
from plants._arrays import Array


@dataclass(frozen=True, eq=False)
class Program:
    """The plant side's whole recipe. `ranges` covers the channels, then the results."""

    recurrence: Recurrence
    parameters: Parameters
    layout: Layout
    scales: Scales
    ranges: Array
    hidden: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Parameters chosen before a run. It holds no key, but it does hold the gains.

    Attributes
    ----------
    tolerance
        The largest ``|u - u_plain|`` that was asked for.
    error_bound
        What the parameters guarantee, except with probability 2^-40 a step.
    """

    tolerance: float
    error_bound: float
    _program: Program = field(repr=False)

    @property
    def scheme(self) -> str:
        """Either "ckks" or "bfv"."""
        return self._program.parameters.scheme

    @property
    def mode(self) -> str:
        """How the controller keeps its state."""
        return "recursive"

    @property
    def hide_gains(self) -> bool:
        """Whether the gains are encrypted."""
        return self._program.hidden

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
        gains = ["gains G, P, H, J, Q"] if self.hide_gains else []
        return ("measurements y", "references r", "inputs u", "controller state", *gains)

    @property
    def visible(self) -> tuple[str, ...]:
        """What the server can see."""
        seen = ["encryption parameters", "controller order, numbers of signals and loops", "timing"]
        seen.append("state matrix F")
        if self._program.recurrence.rows > 1:
            seen.append("which states the actuator reads")
        return (*seen, *([] if self.hide_gains else ["gains G, P, H, J, Q"]))
