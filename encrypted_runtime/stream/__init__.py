"""The stream scheme: BFV works ahead on random pads, and a step is a few words with a tag.

This folder is the whole construction, and docs/stream-protocol.md is its specification. Read it in
this order: words, shape, shares, ring, handshake, sensor, evaluator, actuator, clock. Nothing here
does input or output. It may import `crypto` and TenSEAL. Only `actuator` makes a secret key.
"""
