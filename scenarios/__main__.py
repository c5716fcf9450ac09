"""``python -m scenarios`` is another name for ``python -m cipherloop``."""

import runpy

if __name__ == "__main__":
    runpy.run_module("cipherloop", run_name="__main__")
