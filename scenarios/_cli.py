"""The command line: its commands, and the exit status of each kind of failure."""

import sys
from importlib import metadata
from typing import Annotated

import typer

from plants import CipherloopError, InputError
from scenarios import _bench, _cli_run, _cli_server, _cli_sweep, _cli_synthesis
from scenarios._terminal import say

app = typer.Typer(
    help="Integer feedback controllers, certified and run on encrypted signals.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    _cli_run.run,
    _cli_synthesis.design,
    _cli_synthesis.convert,
    _cli_synthesis.check,
    _cli_server.keygen,
    _cli_server.serve,
    _cli_sweep.sweep,
    _bench.bench,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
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
        app(arguments, prog_name="cipherloop")
    except CipherloopError as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
