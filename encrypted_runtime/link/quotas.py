"""How much of a server one plant may take. The planner keeps to this, and the server checks it."""

from cipherloop_core.sizes import MAX_CONTROLLER_ORDER, MAX_SIGNALS
from encrypted_runtime.crypto.cost import step_cost_us
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import Parameters
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link.messages import MAX_MESSAGE_BYTES

MAX_PLANT_BYTES = 256 << 20
MAX_STEP_S = 0.25
_MAX_FEEDBACK_TERMS = 2048


def require_servable(parameters: Parameters, layout: Layout, hidden: bool, terms: int) -> None:
    """`terms` counts the nonzero entries of the feedback."""
    _at_most("the controller's order", (layout.taps - 1) * layout.rows, MAX_CONTROLLER_ORDER)
    _at_most("the number of signals", max(layout.channels, layout.rows), 4 * MAX_SIGNALS)
    _at_most("the number of nonzero entries of F", terms, _MAX_FEEDBACK_TERMS)
    if not layout.fits:
        raise MalformedError("the controller's description is inconsistent")
    memory = (layout.ciphertexts + terms) * parameters.ciphertext_bytes
    memory += layout.keys * parameters.key_bytes
    _at_most("the memory in MiB", memory >> 20, MAX_PLANT_BYTES >> 20)
    reply = layout.batches * layout.groups * (parameters.ciphertext_bytes * (2 + hidden) // 3)
    _at_most("a step's reply in MiB", (reply >> 20) + 1, MAX_MESSAGE_BYTES >> 20)
    cost_ms = step_cost_us(parameters, layout, hidden, terms) / 1e3
    _at_most("the work for a step in ms", int(cost_ms), int(1e3 * MAX_STEP_S))


def require_within_limits(parameters: Parameters, layout: Layout, hidden: bool, terms: int) -> None:
    """The same, and a message must hold the largest setup: a restart's, with a full history."""
    require_servable(parameters, layout, hidden, terms)
    history = layout.windows * layout.depth - 1 + (layout.taps - 1) * layout.groups
    sealed = layout.groups * layout.windows + layout.batches * history
    size = (
        sealed * (parameters.ciphertext_bytes // 3 + 256)
        + (layout.keys + layout.rows) * parameters.key_bytes * layout.hidden_feedback
    )
    _at_most("its state in MiB", (size >> 20) + 1, (MAX_MESSAGE_BYTES >> 20) - 1)


def _at_most(what: str, value: int, most: int) -> None:
    if value > most:
        raise MalformedError(f"{what} is {value:,}, above a server's limit of {most:,}")
