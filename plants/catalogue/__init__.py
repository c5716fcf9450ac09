"""Built-in plants, made from their physical parameters.

It may import the plant classes and `cipherloop_core`, and reads no file.
"""
