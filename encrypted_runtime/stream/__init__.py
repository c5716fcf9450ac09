"""The stream scheme: BFV works ahead on random pads, and a step is a few words with a tag.

This folder has all of the cryptography, and docs/stream-protocol.md is its specification. Read it
in this order: words, shape, shares, ring, ahead, handshake, sensor, evaluator, actuator, clock.
Nothing here does input or output. It may import `crypto` and TenSEAL. Only `actuator` makes a
secret key.

An audit also needs three files that drive it: `deployment.checking` judges the stamps,
`plant_side.stream_pair` begins and ends sessions, and `plant_side.refusals` limits the refusals.
"""
