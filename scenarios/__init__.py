"""Scenario files, sweeps, reports and the paper's examples.

It may import `encrypted_runtime` and the packages below that.
"""

from typing import TYPE_CHECKING

from cipherloop_core.exports import lazy_exports

if TYPE_CHECKING:
    from scenarios.report.files import plot_design, save_run
    from scenarios.scenario import Scenario, load_scenario
    from scenarios.sweeps.grid import sweep
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = ["Scenario", "load_scenario", "plot_design", "save_run", "sweep"]
