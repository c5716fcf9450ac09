"""Scenario files, sweeps, reports and the command line."""

from scenarios._outputs import plot_design, save_run
from scenarios._scenario import Scenario, load_scenario
from scenarios._sweep import sweep

__all__ = ["Scenario", "load_scenario", "plot_design", "save_run", "sweep"]
