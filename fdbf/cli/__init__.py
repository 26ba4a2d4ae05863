"""The `fdbf` command. Each subcommand lives in its own module."""

import atexit
import gc
import os
import re
import sys
from pkgutil import resolve_name
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from fdbf import __version__
from fdbf.cli.console import reporting, results
from fdbf.cli.help import Command
from fdbf.support.collecting import without_collecting

# A leading ~ that stands for the home folder, alone or after --option=. Excel's ~$panel.csv is a plain name.
_HOME_MARK = re.compile(r"^(--[\w-]+=)?~(?=$|[/\\])")

# Each command's function under fdbf.cli, and its line in the list of commands.
COMMANDS = {
    "design": ("design:design", "Design one beam, or a pair."),
    "inspect": ("inspect:inspect", "Show what was understood of a file."),
    "template": ("template:template", "Write a sample file to fill in."),
    "lowest": ("tradeoff:lowest", "Find the lowest limit for a given loss of gain."),
    "curve": ("tradeoff:curve", "List gain and EIRP against the limit."),
    "codebook": ("codebook:codebook", "Design a table of beams."),
    "verify": ("verify:verify", "Check a table of beams."),
    "measure": ("unit:measure", "Measure an assembled unit through its own beams."),
    "tune": ("unit:tune", "Design tables, and correct them on a measured unit."),
    "load": ("load:load", "Verify a table, and put it into the chips."),
    "evaluate": ("evaluate:evaluate", "Compare a model with the solver."),
    "reproduce": ("reproduce:reproduce", "Draw the paper's figures."),
    "serve": ("serve:serve", "Answer requests over HTTP."),
    "compile": ("compile:compile_kernels", "Compile every kernel now, so that no later run waits."),
}


def load_command(name: str) -> Any:
    """Import a command, which takes most of a second."""
    alone = typer.Typer(add_completion=False)
    with without_collecting():
        alone.command(name, cls=Command)(resolve_name(f"fdbf.cli.{COMMANDS[name][0]}"))
        return typer.main.get_command(alone)


class _Commands(TyperGroup):
    """Lists every command, and imports only the one that runs."""

    _is_listing = False

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.commands = {name: TyperCommand(name, help=line) for name, (_, line) in COMMANDS.items()}

    def get_command(self, context: Any, name: str) -> Any:
        return self.commands.get(name) if self._is_listing or name not in COMMANDS else load_command(name)

    def format_help(self, context: Any, formatter: Any) -> None:
        self._is_listing = True
        try:
            super().format_help(context, formatter)
        finally:
            self._is_listing = False


app = typer.Typer(
    cls=_Commands,
    help="Gain and phase codes for full-duplex phased arrays, under a limit at every receive antenna.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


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
    # Python would otherwise spend a fifth of a second on its way out, freeing what the system is about to.
    atexit.register(gc.freeze)
    with reporting():
        # Left to read sys.argv itself, Typer on Windows turns a pattern of ports such as Tx* into file names.
        app([_with_home(argument) for argument in sys.argv[1:]], prog_name="fdbf")
