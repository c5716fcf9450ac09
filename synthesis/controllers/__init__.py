"""The controller as a value, and the forms in which people and algorithms write one.

The lowest room of `synthesis`: it may import only `plants` and `cipherloop_core`.
"""
