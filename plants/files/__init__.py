"""The plant file, and the forms of a model that controller files share with it.

It may import the plant classes and `cipherloop_core`.
"""
