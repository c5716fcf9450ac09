"""The one closed loop, and what a run puts it through. Nothing here is encrypted.

It may import `plants` and `synthesis`, and no other room of `encrypted_runtime`.
"""
