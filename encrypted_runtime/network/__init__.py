"""A network between a plant and its controller: when inputs arrive, and whether the loop survives.

It may import `options`, `synthesis` and the packages below that.
"""
