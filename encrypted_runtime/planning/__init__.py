"""From a loop and a tolerance to a plan: parameters, scales, ranges and the error bound.

Trusted, as it sees the plant and the gains, but it holds no key. It may import `loop` and `crypto`.
"""
