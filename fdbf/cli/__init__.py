"""The `fdbf` command. Each subcommand lives in its own module."""

import typer

from fdbf.cli.console import reporting

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def describe() -> None:
    """Phase-shifter codes for full-duplex phased arrays, under a limit at every receive antenna."""


def main() -> None:
    """Run the command line."""
    with reporting():
        app(prog_name="fdbf")
