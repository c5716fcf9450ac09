"""The largest models and runs that cipherloop takes. `--help` imports this, so it has no NumPy."""

MAX_ORDER = 256
# A converted controller is mostly delays, which cost little to certify and to run.
MAX_CONTROLLER_ORDER = 512
MAX_SIGNALS = 64
MAX_LOOPS = 65_536
MAX_STEPS = 100_000_000
# Products of a few such numbers still fit a double.
MAX_MAGNITUDE = 1e60
