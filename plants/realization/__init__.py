"""From a model as it was given to sampled matrices that are checked against it.

`route.realize` is the one way in, for files, python-control and SciPy, plants and controllers.
This is the lowest room of `plants`: it may import only `cipherloop_core`.
"""
