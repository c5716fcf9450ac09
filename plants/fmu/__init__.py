"""An FMU as a plant. Its code runs only in `worker`, a process of its own, which may crash.

`instance` and `solver` are that process's parts. All else belongs to the process that uses it. It
may import the modules of `plants` itself, and FMPy.
"""
