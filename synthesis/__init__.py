"""Integer controllers: design, conversion and certificates.

It may import `plants` and `cipherloop_core`.
"""

from typing import TYPE_CHECKING

from cipherloop_core.exports import lazy_exports

if TYPE_CHECKING:
    from synthesis.anti_windup import with_anti_windup
    from synthesis.certificate.figures import Certificate
    from synthesis.certificate.proof import certify
    from synthesis.controller_file import load_controller, save_controller
    from synthesis.controllers.controller import Controller
    from synthesis.controllers.forms import error_transfer_function
    from synthesis.controllers.pid_form import pid
    from synthesis.conversion import convert
    from synthesis.paper.algorithms import PaperTrace, bezout_map
    from synthesis.reference import match_transient
    from synthesis.request import Design
    from synthesis.stabilization import stabilize
else:
    __getattr__, __dir__ = lazy_exports(__name__)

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
    "with_anti_windup",
]
