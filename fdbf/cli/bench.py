"""`--bench`: where readings come from, and the log that lets a run go on after it was stopped."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from fdbf.array import PhasedArray
from fdbf.cli.console import EXIT_READINGS_NEEDED, notes, stage_progress
from fdbf.codebook.writing.targets import check_writable
from fdbf.errors import FdbfError, InputError
from fdbf.unit import BenchError, ReadingsNeeded, SimulatedBench
from fdbf.unit.log import OtherRun
from fdbf.unit.session import Read

_KINDS = "'simulated', your own module:function, or a .csv file of probes for you to fill in"
Bench = Annotated[str, typer.Option(help=f"Where readings come from: {_KINDS}.")]


@contextmanager
def bench_for(name: str, believed: PhasedArray, output: Path) -> Iterator[dict[str, Any]]:
    """The arguments `read`, `log` and `on_progress`. The log is the bench's file, or else beside `output`."""
    is_file = name.lower().endswith(".csv")
    log = Path(name) if is_file else output.with_name(f"{output.name}.partial.csv")
    if log.resolve() == output.resolve():
        raise InputError(f"{output} cannot be both the bench's file and the table.")
    check_writable(log)
    read = None if is_file else _read_of(name, believed)
    if read and log.exists():
        notes.print(f"Going on from the readings in {log}. Delete it to start afresh.")
    ending = "failed"
    try:
        with stage_progress() as show:
            yield {"read": read, "log": log, "on_progress": show}
        ending = "readings"
    except ReadingsNeeded as error:
        notes.print(str(error))
        raise typer.Exit(EXIT_READINGS_NEEDED) from None
    except BaseException as error:
        # A run that ended in a verdict would only reach it again from the same readings.
        if isinstance(error, BenchError | OtherRun) or not isinstance(error, FdbfError):
            ending = ""
            if log.exists() and not isinstance(error, FdbfError):
                notes.print(f"The readings so far are in {log}. Run the same command again to go on.")
        raise
    finally:
        if read and ending and log.exists():
            notes.print(f"The readings are in {log.replace(output.with_name(f'{output.name}.{ending}.csv'))}.")


def _read_of(name: str, believed: PhasedArray) -> Read:
    if name == "simulated":
        notes.print("This bench is simulated: its unit is made up from the array, with the flaws of a built one.")
        return SimulatedBench(believed)
    source, _, function = name.rpartition(":")
    if not source or not function.isidentifier():
        raise InputError(f"--bench must be {_KINDS}, not '{name}'.")
    file = Path(source)
    # A script's folder comes first on the path, as it does when Python runs the script itself.
    folder, module = (file.parent, file.stem) if file.suffix == ".py" else (Path(), source)
    sys.path.insert(0, str(folder.resolve()))
    try:
        read = getattr(importlib.import_module(module), function)
    except Exception as error:
        raise InputError(f"Cannot load the bench {name}: {type(error).__name__}: {error}.") from error
    if not callable(read):
        raise InputError(f"{name} is not a function. It must take probes, and return one reading for each.")
    return read
