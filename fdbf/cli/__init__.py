"""The `fdbf` command. Each subcommand lives in its own module."""

import typer

from fdbf.cli.codebook import codebook
from fdbf.cli.console import reporting
from fdbf.cli.design import design
from fdbf.cli.evaluate import evaluate
from fdbf.cli.inspect import inspect
from fdbf.cli.reproduce import reproduce
from fdbf.cli.serve import serve
from fdbf.cli.tradeoff import curve, lowest
from fdbf.cli.verify import verify

app = typer.Typer(
    help="Phase-shifter codes for full-duplex phased arrays, under a limit at every receive antenna.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (design, inspect, lowest, curve, codebook, verify, evaluate, reproduce, serve):
    app.command()(command)


def main() -> None:
    """Run the command line."""
    with reporting():
        app(prog_name="fdbf")
