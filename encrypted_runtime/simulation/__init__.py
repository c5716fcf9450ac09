"""An encrypted loop run beside its plaintext baselines, and the record of that run.

The top room of `encrypted_runtime`: it may import all the others.
"""
