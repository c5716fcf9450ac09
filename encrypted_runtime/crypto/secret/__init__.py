"""Everything that makes or holds a secret key. The server must not import it.

It may import the rest of `crypto`.
"""
