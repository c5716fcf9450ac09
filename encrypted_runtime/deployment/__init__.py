"""A loop outside the simulation: provisioning its two sides, and the bridge to a rig.

It may import `plant_side` and the rooms below that.
"""
