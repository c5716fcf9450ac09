"""Scenario files, sweeps, reports and the command line."""

from scenarios.report.files import plot_design, save_run
from scenarios.scenario import Scenario, load_scenario
from scenarios.sweeps.runner import sweep

__all__ = ["Scenario", "load_scenario", "plot_design", "save_run", "sweep"]
