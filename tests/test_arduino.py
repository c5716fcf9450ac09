"""The shipped sketch, built with the real Arduino core and run under simavr."""

import math
import os
import re
import select
import shlex
import shutil
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.network import COMMAND, ENVIRONMENT, ServerProcess

ROOT = Path(__file__).parent.parent
SKETCH = (ROOT / "examples/arduino/cipherloop_rig/cipherloop_rig.ino").read_text()
GUIDE = (ROOT / "docs/arduino.md").read_text()
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
SIMAVR = Path("/usr/include/simavr")
TICK_S = 0.005  # What uno.c runs at a time.
ANSWER = re.compile(r"(\d+):(-?\d+(?:\.\d+)?);(ok|held|safe)")
PARSE_FLOAT = """
#include <Arduino.h>
void setup() { Serial.begin(115200); }
void loop() {
  if (!Serial.available()) return;
  Serial.parseInt();
  union { float u; unsigned long bits; } read = {Serial.parseFloat()};
  Serial.find('\\n');
  Serial.println(read.bits);
}
"""

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (
            shutil.which("avr-g++") and shutil.which("cc") and ARDUINO.exists() and SIMAVR.exists()
        ),
        reason="needs Debian's gcc, gcc-avr, avr-libc, arduino-core-avr, libsimavr-dev, libelf-dev",
    ),
]


def constant(name):
    return float(re.search(rf"\b{name} = ([-\d.]+);", SKETCH)[1])


PERIOD_S, PATIENCE = constant("PERIOD_MS") / 1000, int(constant("WATCHDOG_SAMPLES"))
LOW, HIGH, SAFE, REFERENCE = map(constant, ("INPUT_MIN", "INPUT_MAX", "SAFE_INPUT", "REFERENCE"))
DUTY_STEP = 5 / 255


def volts(u):
    """What the PWM makes of `u`."""
    return pytest.approx(u, abs=0.501 * DUTY_STEP)


class Uno:
    """`sent`, `received` and `driven` hold (board's time, value): lines, lines, and volts."""

    def __init__(self, process):
        self.process, self.now, self.u = process, 0.0, 0.0
        self.sent, self.received, self.driven = [], [], []
        self._unfinished = {"t": "", "r": ""}

    def tick(self, y=1.0, data=b""):
        """Run for `TICK_S`, and return the bytes that the board sent."""
        print(round(1000 * y), data.hex(), file=self.process.stdin, flush=True)
        events, out = self.process.stdout.readline(), bytearray()
        assert events, "the simulated board has crashed"
        for kind, microseconds, value in (event.split(",") for event in events.split()):
            at, value = int(microseconds) / 1e6, int(value)
            if kind == "p":
                self.u = value * DUTY_STEP
                self.driven.append((at, self.u))
                continue
            out += bytes([value] if kind == "t" else [])
            if value == ord("\n"):
                (self.sent if kind == "t" else self.received).append((at, self._unfinished[kind]))
                self._unfinished[kind] = ""
            else:
                self._unfinished[kind] += chr(value)
        self.now += TICK_S
        return bytes(out)

    def run(self, seconds, text=""):
        for tick in range(round(seconds / TICK_S)):
            self.tick(data=b"" if tick else text.encode("latin-1"))

    def next_line(self):
        """The tag and the parts of the board's next line."""
        count, end = len(self.sent), self.now + 10
        while len(self.sent) == count:
            assert self.now < end
            self.tick()
        tag, rest = self.sent[-1][1].split(":")
        return int(tag), [float(part) for part in rest.split(";")]

    def answer(self, text):
        """Answer the next line with `text`, in which {tag} is its tag. Returns the input."""
        tag, _ = self.next_line()
        self.run(PERIOD_S / 2, text.format(tag=tag, old=tag - 1, new=tag + 1))
        return self.u


@pytest.fixture(scope="module")
def uno(tmp_path_factory):
    """A function from a sketch's text to a running board. The flags are the Arduino IDE's."""
    folder, core = tmp_path_factory.mktemp("uno"), ARDUINO / "cores/arduino"
    flags = shlex.split(
        "-mmcu=atmega328p -DF_CPU=16000000L -DARDUINO=10819 -DARDUINO_AVR_UNO -DARDUINO_ARCH_AVR "
        f"-Os -ffunction-sections -fdata-sections -I{core} -I{ARDUINO}/variants/standard"
    )
    cpp = ["avr-g++", *flags, "-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics"]

    def build(*words):
        outcome = subprocess.run(words, cwd=folder, capture_output=True, text=True)
        assert outcome.returncode == 0, outcome.stderr

    build("cc", "-O2", f"-I{SIMAVR}", ROOT / "tests/uno.c", "-lsimavr", "-lelf", "-o", "uno")
    build("avr-gcc", *flags, "-std=gnu11", "-c", *core.glob("*.c"))
    # Debian's core needs DECIMAL_DIG, which its compiler defines only for C.
    build(*cpp, "-fpermissive", "-DDECIMAL_DIG=9", "-c", *core.glob("*.cpp"))
    build("avr-ar", "rcs", "core.a", *folder.glob("*.o"))

    @contextmanager
    def start(text=SKETCH):
        (folder / "sketch.cpp").write_text(text)
        strict = ["-Wall", "-Wextra", "-Werror", "-Wl,--gc-sections"]
        build(*cpp, *strict, "sketch.cpp", "core.a", "-lm", "-o", "sketch.elf")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([folder / "uno", folder / "sketch.elf"], **pipes) as process:
            yield Uno(process)

    return start


def test_only_the_present_samples_whole_answer_is_applied(uno):
    with uno() as board:
        for wrong in [
            "3\n",
            "{old}:3;ok\n",
            "{new}:3;ok\n",
            "1{tag}:3;ok\n",
            "{tag}:3\n",
            "{tag}:3;o\n",
            "{tag}:3;okay\n",
            "{tag}:3;ok\0x\n",
            "{tag}:;ok\n",
            "{tag}:3.;ok\n",
            "{tag}:3e-1;ok\n",
            "{tag}:nan;ok\n",
            "{tag}:3,3;ok\n",
            "{tag}:3.1.2;ok\n",
            "{tag}:3\xff;ok\n",
            "{tag}:3." + "0" * 60 + ";ok\n",
            "{old}:1{tag}:3;ok\n",
            "{tag}:3{tag}:3;ok\n",
            "{tag}:3;ok{tag}:3;ok\n",
        ]:
            assert board.answer("{tag}:1;ok\n") == volts(1), wrong
            assert board.answer(wrong) == volts(1), wrong
        assert [u for _, u in board.driven] == [volts(1)]
        for right, u in [
            ("{tag}:2.50000001;held\r\n", 2.5),
            ("{tag}:0.4;safe\n", 0.4),
            ("0\n{old}:1;ok\n{tag}:3;ok\n{tag}:2;ok\n", 3),
            ("{tag}:116;ok\n", HIGH),
            ("{tag}:-116;ok\n", LOW),
        ]:
            assert board.answer(right) == volts(u), right
        times = [at for at, _ in board.sent]
        assert times == pytest.approx(
            [times[0] + k * PERIOD_S for k in range(len(times))], abs=TICK_S
        )


def test_the_watchdog_acts_and_the_bridge_is_told_what_was_applied(uno):
    with uno() as board:
        tag, parts = board.next_line()
        assert parts == pytest.approx([1, REFERENCE, SAFE], abs=0.01)
        board.run(PERIOD_S / 2, f"{tag}:3;ok\n")
        assert [board.next_line()[1][2:] for _ in range(PATIENCE)] == [[]] + [[3]] * (PATIENCE - 1)
        assert board.u == volts(3)
        board.run(1.5 * PERIOD_S)
        assert board.u == volts(SAFE)
        # The newest line is no longer the present sample's.
        board.run(TICK_S * 2, f"{tag + PATIENCE}:2;ok\n")
        assert board.u == volts(SAFE)
        assert board.next_line()[1][2:] == [SAFE]
        board.next_line()
        assert board.sent[-1][0] - board.sent[-2][0] == pytest.approx(
            constant("RETRY_MS") / 1000, abs=TICK_S
        )
        assert board.answer("{tag}:9;ok\n") == volts(HIGH)
        assert board.next_line()[1][2:] == [HIGH]


def test_an_answer_that_lost_its_middle_in_a_full_buffer_is_not_applied(uno):
    slow = SKETCH.replace("void drive(float u) {", "void drive(float u) { if (u == 1) delay(150);")
    with uno(slow) as board:
        tag, _ = board.next_line()
        board.run(0.02, f"{tag}:1;ok\n")
        # The buffer holds 63 bytes, so ".0" is lost, and what is left reads 3.
        stub = f"\n{tag + 1}:0".rjust(63, "x")
        board.run(0.02, stub + ".0")
        assert board.next_line()[0] == tag + 1
        board.run(0.02, "3;ok\n")
        assert board.u == volts(1)
        assert board.answer("{tag}:2;ok\n") == volts(2)


@contextmanager
def bridge(folder, address, options):
    """Yield the board's end of a pseudo-terminal, with a bridge that is ready on the other."""
    near, far = os.openpty()
    words = ["bridge", folder, "--remote", address, "--port", os.ttyname(far), *options]
    with (
        ThreadPoolExecutor() as pool,
        subprocess.Popen([*COMMAND, *words], stderr=subprocess.PIPE, env=ENVIRONMENT) as process,
    ):
        try:
            assert any(b"ready" in line for line in process.stderr)
            pool.submit(process.stderr.read)
            yield near
        finally:
            process.kill()
            os.close(near)
            os.close(far)


class Rig:
    """The guide's lag between the board's pins. The board never runs ahead of real time."""

    def __init__(self, board, port):
        self.board, self.port, self.y, self.outputs = board, port, 0.0, []

    def run_until(self, condition, most_s=60):
        began, start = time.monotonic(), self.board.now
        while not condition():
            assert self.board.now - start < most_s, self.board.received[-10:]
            time.sleep(max(0, began + self.board.now - start - time.monotonic()))
            data = os.read(self.port, 2048) if select.select([self.port], [], [], 0)[0] else b""
            os.write(self.port, self.board.tick(self.y, data))
            self.y += (self.board.u - self.y) * -math.expm1(-TICK_S)
            self.outputs.append(self.y)

    def holds(self):
        """For the last second, to within what the PWM and the converter resolve."""
        last = self.outputs[-round(1 / TICK_S) :] or [0]
        return max(abs(y - REFERENCE) for y in last) < 0.03


def assert_each_input_is_its_samples(board):
    """Each change is the answer to the line of that period, or else the watchdog's."""
    asked = {line.partition(":")[0]: at for at, line in board.sent}
    answers = [(at, found) for at, line in board.received if (found := ANSWER.fullmatch(line))]
    # A line ends some milliseconds after its sample, so these are surely, and possibly, in time.
    sure = [at for at, found in answers if at - asked[found[1]] < PERIOD_S - 2 * TICK_S]
    possible = [(at, float(found[2])) for at, found in answers if at - asked[found[1]] < PERIOD_S]
    assert len(board.driven) > 10
    for at, u in board.driven:
        assert LOW <= u <= HIGH + 1e-9
        if not any(0 <= at - when < TICK_S and u == volts(given) for when, given in possible):
            assert u == volts(SAFE)
            assert not [when for when in sure if 0 < at - when < PATIENCE * PERIOD_S]


@pytest.fixture
def provisioned(cli):
    """The guide's folder, and its options for the bridge."""
    for name, text in re.findall(r"Save as `(\S+)`:\n\n```toml\n(.*?)```", GUIDE, re.DOTALL):
        Path(name).write_text(text)
    outcome = cli(*re.search(r"^cipherloop (provision .*)", GUIDE, re.MULTILINE)[1].split())
    assert outcome.status == 0, outcome.err
    return Path("uno"), re.search(r"^cipherloop bridge .* --port \S+ (.*)", GUIDE, re.MULTILINE)[1]


@pytest.mark.parametrize("without", ["^$", r"--deadline \S+", r"--(deadline|timeout) \S+"])
def test_it_holds_the_plant_after_a_banner_and_an_absent_server(uno, provisioned, without):
    folder, options = provisioned[0], re.sub(without, "", provisioned[1]).split()
    with (
        ThreadPoolExecutor() as pool,
        ServerProcess(folder) as server,
        uno() as board,
        bridge(folder / "plant", server.address, options) as port,
    ):
        rig = Rig(board, port)
        os.write(port, b"Rig 1.0 starting\r\n")
        rig.run_until(rig.holds)
        assert float(board.received[0][1]) == SAFE

        server.kill()
        back = board.now + 8
        rig.run_until(lambda: board.now >= back)
        assert board.u == volts(SAFE)
        assert not rig.holds()

        started = pool.submit(server.start)
        try:
            rig.run_until(rig.holds)
        finally:
            started.result()
    assert_each_input_is_its_samples(board)
    statuses = {line.rpartition(";")[2] for _, line in board.received[1:]}
    assert ("held" in statuses) == ("--deadline" in options)


@pytest.mark.parametrize("size", [1e-4, 1, 1e5])
def test_the_cores_parse_float_reads_the_bridges_answers(uno, cli, write, size):
    write("lag.json", {"A": [[0.8]], "B": [[0.2 / size]], "C": [[1]], "dt": 0.1})
    write("p.json", {"kp": size})
    ranges = ["--output-range", 20, "--input-range", 20 * size]
    outcome = cli("provision", "lag.json", "p.json", "-o", "rig", "--mode", "reencrypt", *ranges)
    assert outcome.status == 0, outcome.err
    outputs = [-8.34407102668255, -7.2e-5, 0, 0.3, 4.3, 16, 99]
    with ServerProcess(Path("rig")) as server:
        answers = subprocess.run(
            [*COMMAND, "bridge", "rig/plant", "--remote", server.address],
            input="".join(f"{tag}:{y}\n" for tag, y in enumerate(outputs)),
            capture_output=True,
            text=True,
            env=ENVIRONMENT,
            timeout=120,
        ).stdout.splitlines()
    given = [float(ANSWER.fullmatch(answer)[2]) for answer in answers]
    assert given == pytest.approx([-size * y for y in outputs[:-1]] + [0], abs=0.02 * size)
    with uno(PARSE_FLOAT) as board:
        board.run(0.01)
        for answer in answers:
            board.run(0.02, answer + "\n")
    read = [struct.unpack("<f", struct.pack("<I", int(bits)))[0] for _, bits in board.sent]
    assert read == pytest.approx(given, rel=1e-6, abs=0)
