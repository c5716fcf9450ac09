"""The largest models and runs that cipherloop takes. `--help` imports this, so it has no NumPy."""

MAX_ORDER = 256
# A converted controller is mostly delays, which cost little to certify and to run.
MAX_CONTROLLER_ORDER = 512
MAX_SIGNALS = 64
MAX_LOOPS = 65_536
MAX_STEPS = 100_000_000
# Of a network. It is also how many steps may be under way on a real link.
MAX_DELAY_PERIODS = 200
# Products of a few such numbers still fit a double.
MAX_MAGNITUDE = 1e60
