"""The command line: its commands, and the exit status of each kind of failure."""

import signal
import sys
from typing import Annotated

import typer

from cipherloop.cli import bench, controllers, deploy, run, serve, sweep
from cipherloop.cli.terminal import say
from cipherloop_core.errors import CipherloopError, InputError, WriteError
from cipherloop_core.exports import require_unhidden
from cipherloop_core.interrupts import on_ending_signals

app = typer.Typer(
    help="Integer feedback controllers, certified and run on encrypted signals.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    run.run,
    controllers.design,
    controllers.convert,
    controllers.check,
    serve.keygen,
    serve.serve,
    deploy.provision,
    deploy.bridge,
    sweep.sweep,
    bench.bench,
):
    app.command()(command)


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
