"""A bridge in a process of its own, as a rig meets it."""

import subprocess
import tempfile
from pathlib import Path

from tests.network import COMMAND, ENVIRONMENT, wait_until


class BridgeProcess:
    def __init__(self, folder, address, *more, first="ready", **options):
        words = [*COMMAND, *map(str, ["bridge", folder / "plant", "--remote", address, *more])]
        self._log = Path(tempfile.mkstemp(dir=folder)[1])
        with self._log.open("w") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log} | options
            self.process = subprocess.Popen(words, env=ENVIRONMENT, bufsize=0, **pipes)
        wait_until(lambda: not first or first in self.said or self.process.poll() is not None)

    @property
    def said(self):
        return self._log.read_text()

    def ask(self, line):
        self.process.stdin.write(line.encode() + b"\n")
        return self.process.stdout.readline().decode().removesuffix("\n")

    def step(self, tag, line):
        """The input and the status."""
        echoed, _, answer = self.ask(f"{tag}:{line}").partition(":")
        assert echoed == str(tag)
        value, status = answer.split(";")
        return float(value), status

    def end(self):
        self.process.stdin.close()
        return self.process.wait(120)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.__exit__(None, None, None)
