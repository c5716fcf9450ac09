"""Arithmetic on ciphertexts: parameters, schemes, and where signals sit in a polynomial.

The only importer of TenSEAL. Both sides use it, all but `secret`. It may import only
`cipherloop_core`.
"""
