"""The command line: its commands, and the exit status of each kind of failure."""

import importlib
import signal
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from cipherloop.cli.terminal import say
from cipherloop_core.errors import CipherloopError, InputError, WriteError
from cipherloop_core.exports import require_unhidden
from cipherloop_core.interrupts import on_ending_signals

# Each command is the function of its name, in this module of `cipherloop.cli`.
COMMANDS = {
    "run": "run",
    **dict.fromkeys(("design", "convert", "check"), "controllers"),
    **dict.fromkeys(("keygen", "serve"), "serve"),
    "provision": "provision",
    **dict.fromkeys(("bridge", "retune"), "rig"),
    **dict.fromkeys(("sense", "actuate"), "parties"),
    "sweep": "sweep",
    "bench": "bench",
}
_PLAIN: dict[str, Any] = {"add_completion": False, "rich_markup_mode": None}


class _OnDemand(TyperGroup):
    """Loads only the command that is asked for, so that a server holds none of the trusted side."""

    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        # With all of them loaded, a mistyped name is offered the nearest.
        for name in [cmd_name] if cmd_name in COMMANDS else COMMANDS:
            module, one = f"cipherloop.cli.{COMMANDS[name]}", typer.Typer(**_PLAIN)
            one.command()(getattr(importlib.import_module(module), name))
            self.add_command(typer.main.get_command(one))
        return super().get_command(ctx, cmd_name)


app = typer.Typer(
    cls=_OnDemand,
    help="Integer feedback controllers, certified and run on encrypted signals.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    **_PLAIN,
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"cipherloop {metadata.version('cipherloop')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    # A terminal that cannot show a character gets an escape, not a traceback.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        require_unhidden("cipherloop")
        with on_ending_signals(signal.default_int_handler):
            app(arguments, prog_name="cipherloop")
    except CipherloopError as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) and not isinstance(error, WriteError) else 1)
