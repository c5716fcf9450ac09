"""What an FMU says of itself, and whether this computer can run it. None of its code runs here."""

import math
import platform
import re
import sys
from pathlib import PurePosixPath
from typing import Any

from cipherloop_core.errors import InputError
from plants.fmu.archive import DESCRIPTION, Unpacked
from plants.fmu.messages import Setup
from plants.fmu.options import CO_SIMULATION, EXCHANGE, FmuChoices
from plants.fmu.variables import Variables, entries

# FMI 2 names a platform by its system and word size, and FMI 3 by its processor and system.
_SYSTEMS = {"win32": ("win", "windows", ".dll"), "darwin": ("darwin", "darwin", ".dylib")}
_PROCESSORS = {"amd64": "x86_64", "arm64": "aarch64", "i686": "x86", "i386": "x86"}


class Description:
    """`period_s` is the step that the FMU proposes, if it does; `tool` is what exported it."""

    def __init__(self, files: Unpacked) -> None:
        try:
            from fmpy import read_model_description
        except ImportError:
            raise InputError(
                "an FMU needs FMPy, which is not installed. In cipherloop's folder, run: "
                'pip install ".[fmu]"'
            ) from None
        try:
            # Real exporters break the schema in ways that do no harm, so it is not enforced.
            self._own = own = read_model_description(str(files.folder), validate=False)
        except Exception as error:  # FMPy lets through whatever a wrong attribute causes.
            reason = str(error).replace(str(files.folder), "")[:200]
            raise InputError(
                f"its {DESCRIPTION} cannot be read ({reason}). Export the FMU again."
            ) from None
        if own.fmiVersion == "1.0":
            raise InputError("it follows FMI 1. Export it for FMI 2 or 3.")
        self.files, self.variables = files, Variables(own.modelVariables)
        self.tool, self.version = str(own.generationTool or "")[:60], int(own.fmiVersion[0])
        period_s = _number(getattr(own.defaultExperiment, "stepSize", None))
        self.period_s = period_s if period_s > 0 else None

    def setup(self, choices: FmuChoices, period_s: float) -> Setup:
        own, (exchange, interface) = self._own, self._interface(choices.interface)
        inputs = self.variables.inputs(choices.inputs)
        rates = [unknown.variable for unknown in own.derivatives]
        states = [rate.derivative for rate in rates]
        # In co-simulation a state can be set only as a start value.
        if not (exchange or all(state and state.initial == "exact" for state in states)):
            states = rates = []
        shown = [each for s, rate in zip(states, rates, strict=True) for each in entries(s or rate)]
        moving = [each for rate in rates for each in entries(rate)]
        is_sound = len(shown) == len(moving) and 0 <= own.numberOfEventIndicators < 1 << 20
        if not (own.guid and is_sound):
            raise InputError(
                f"its {DESCRIPTION} is incomplete, or contradicts itself. Export the FMU again."
            )
        return Setup(
            folder=str(self.files.folder),
            library=str(self.files.folder / self._library(str(interface.modelIdentifier))),
            identifier=interface.modelIdentifier,
            token=own.guid,
            version=self.version,
            exchange=exchange,
            alone=bool(interface.canBeInstantiatedOnlyOncePerProcess),
            directional=self._has_slopes(exchange) and all(states),
            indicators=own.numberOfEventIndicators,
            start_s=_number(getattr(own.defaultExperiment, "startTime", None)),
            period_s=period_s,
            inputs=inputs,
            outputs=self.variables.outputs(choices.outputs),
            states=tuple(shown),
            rates=tuple(moving),
            continuous_inputs=self.variables.are_continuous(inputs),
            kept=tuple(range(len(shown))),
            values=self.variables.values(choices.parameters or {}),
        )

    def _interface(self, chosen: str | None) -> tuple[bool, Any]:
        offers = {EXCHANGE: self._own.modelExchange, CO_SIMULATION: self._own.coSimulation}
        offered = [name for name, interface in offers.items() if interface]
        if not offered:
            raise InputError("it offers neither model exchange nor co-simulation. Export either.")
        if chosen and chosen not in offered:
            raise InputError(f"it offers only {offered[0]}. Leave interface out.")
        chosen = chosen or offered[0]
        return chosen == EXCHANGE, offers[chosen]

    def _has_slopes(self, exchange: bool) -> bool:
        """FMI 3 renamed the attribute, and FMPy reads only the old name."""
        from lxml import etree

        tag = "ModelExchange" if exchange else "CoSimulation"
        with open(self.files.folder / DESCRIPTION, "rb") as file:
            _, element = next(etree.iterparse(file, ("start",), tag=tag))
        name = "providesDirectionalDerivative" + "s" * (self.version == 3)
        return element.get(name) in ("true", "1")

    def _library(self, identifier: str) -> str:
        """One of the archive's own files, whatever the identifier says."""
        old, new, suffix = _SYSTEMS.get(sys.platform, ("linux", "linux", ".so"))
        processor = _PROCESSORS.get(platform.machine().lower(), platform.machine().lower())
        here = [f"{processor}-{new}", f"{old}{64 if sys.maxsize > 2**32 else 32}"]
        here = here[:1] if self.version == 3 else here[::-1]
        for folder in here:
            if (name := f"binaries/{folder}/{identifier}{suffix}") in self.files.names:
                return name
        binaries = [n for n in self.files.names if re.match(r"binaries/[^/]+/", n)]
        folders = sorted({PurePosixPath(name).parts[1] for name in binaries})
        if set(here) & set(folders):
            raise InputError(
                f"its binaries lack {identifier[:80]}{suffix}, which its {DESCRIPTION} names. "
                "Export the FMU again."
            )
        has = f"binaries only for {', '.join(folders)[:200]}" if folders else "no binaries"
        sources = any(name.startswith("sources/") for name in self.files.names)
        raise InputError(
            f"it has {has}, and this computer needs {here[0]}. Export it for that platform"
            f"{', or build its sources with: fmpy compile FILE' if sources else ''}."
        )


def _number(text: object) -> float:
    """0 for an attribute that is missing or wrong."""
    try:
        value = float(str(text))
    except ValueError:
        return 0.0
    return value if math.isfinite(value) else 0.0
