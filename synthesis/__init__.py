"""Integer controllers: design, conversion and certificates."""

from synthesis._certificate import Certificate, certify
from synthesis._controller import Controller
from synthesis._convert import convert
from synthesis._files import load_controller, save_controller
from synthesis._forms import error_transfer_function, pid
from synthesis._paper import PaperTrace, bezout_map
from synthesis._reference import match_transient
from synthesis._request import Design
from synthesis._stabilize import stabilize

__all__ = [
    "Certificate",
    "Controller",
    "Design",
    "PaperTrace",
    "bezout_map",
    "certify",
    "convert",
    "error_transfer_function",
    "load_controller",
    "match_transient",
    "pid",
    "save_controller",
    "stabilize",
]
