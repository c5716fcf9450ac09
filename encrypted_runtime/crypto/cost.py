"""How long a step takes, roughly: enough to rank plans, and for a server to refuse heavy ones."""

from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import Parameters


def step_cost_us(
    parameters: Parameters, layout: Layout, hidden: bool, feedback_terms: int
) -> float:
    """From SEAL's costs in microseconds at degree 2048 with one prime."""
    size, ckks = 2 + hidden, parameters.scheme == "ckks"
    add, by_constant = 3.5, (9.5 if ckks else 4)
    product = ((20, 45) if ckks else (140, 1200))[hidden]
    encrypt = 250 + (110 * ckks if layout.channels * layout.loops > 1 else 0)
    decrypt = (15 if ckks else 115) * (size - 1) + (55 if layout.loops == 1 else 150)
    batch = encrypt + 4 * (add + by_constant) * (layout.depth > 1)
    batch += layout.groups * (layout.windows * (product + size * add) + decrypt)
    batch += feedback_terms * size * (add + by_constant)
    if layout.hidden_feedback:
        # For the heavier step of each pair, which does nearly all of it.
        switches = layout.rows * (1 + len(layout.automorphisms) + 2 * layout.rows)
        batch += switches * 80 * (parameters.primes + 1)
    return batch * layout.batches * parameters.primes * parameters.ring_degree / 2048
