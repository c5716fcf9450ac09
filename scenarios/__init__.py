"""Scenario files, the command line, and the files that a run leaves."""

from scenarios._outputs import save_run
from scenarios._scenario import Scenario, load_scenario

__all__ = ["Scenario", "load_scenario", "save_run"]
