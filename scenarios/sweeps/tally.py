"""A sweep's count of its cases, for the terminal and the plot."""

from collections.abc import Mapping, Sequence
from typing import Any


def tally(rows: Sequence[Mapping[str, Any]]) -> str:
    """Such as "4 of 5 cases ran to their end; 2 were unstable on the plant, and 3 succeeded"."""
    ended, unstable = (sum(row[key] for row in rows) for key in ("completed", "unstable"))
    good = sum(row["status"] == "ok" for row in rows)
    line = f"{ended} of {len(rows)} cases ran to their end"
    if unstable:
        verb = "was" if unstable == 1 else "were"
        return f"{line}; {unstable} {verb} unstable on the plant, and {good} succeeded"
    return line if good == ended else f"{line}; {good} succeeded"
