"""The untrusted side: the evaluator, and the service that runs one for each plant.

It may import `link` and `crypto`. It must never import the secret key, the planner, the plant
side, `plants`, `synthesis`, SciPy or matplotlib.
"""
