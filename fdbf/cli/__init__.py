"""The `fdbf` command. Each subcommand lives in its own module."""

import os
import re
import sys
from typing import Annotated

import typer

from fdbf import __version__
from fdbf.cli.codebook import codebook
from fdbf.cli.compile import compile_kernels
from fdbf.cli.console import reporting, results
from fdbf.cli.design import design
from fdbf.cli.evaluate import evaluate
from fdbf.cli.inspect import inspect
from fdbf.cli.load import load
from fdbf.cli.reproduce import reproduce
from fdbf.cli.serve import serve
from fdbf.cli.template import template
from fdbf.cli.tradeoff import curve, lowest
from fdbf.cli.unit import measure, tune
from fdbf.cli.verify import verify

# A leading ~ that stands for the home folder, alone or after --option=. Excel's ~$panel.csv is a plain name.
_HOME_MARK = re.compile(r"^(--[\w-]+=)?~(?=$|[/\\])")

app = typer.Typer(
    help="Gain and phase codes for full-duplex phased arrays, under a limit at every receive antenna.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (design, inspect, template, lowest, curve, codebook, measure, tune, load, evaluate, reproduce, serve):
    app.command()(command)
app.command("verify")(verify)
app.command("compile")(compile_kernels)


def _print_version(wanted: bool) -> None:
    if wanted:
        results.print(f"fdbf {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _with_home(argument: str) -> str:
    """Expand ~, which Windows' shells leave to the program."""
    return _HOME_MARK.sub(lambda mark: (mark[1] or "") + os.path.expanduser("~"), argument)  # noqa: PTH111


def main() -> None:
    """Run the command line."""
    with reporting():
        # Left to read sys.argv itself, Typer on Windows turns a pattern of ports such as Tx* into file names.
        app([_with_home(argument) for argument in sys.argv[1:]], prog_name="fdbf")
