"""`--bench`: where readings come from, and the log that lets a run go on after it was stopped."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from fdbf.array import PhasedArray
from fdbf.bench import open_bench
from fdbf.bench.description import Description, function_named, read_bench
from fdbf.bench.instruments import InstrumentError
from fdbf.cli.console import EXIT_READINGS_NEEDED, notes, stage_progress
from fdbf.codebook.writing.targets import check_writable
from fdbf.errors import FdbfError, InputError
from fdbf.readers.options import DESCRIPTION_SUFFIXES
from fdbf.readers.text.account import check_all_were_heard
from fdbf.unit import BenchError, ReadingsNeeded, SimulatedBench, Unit
from fdbf.unit.log import OtherRun
from fdbf.unit.session import Read

_KINDS = (
    "'simulated', a .yaml file of instruments, your own module:function, or a .csv file of probes for you to fill in"
)
Bench = Annotated[str, typer.Option(help=f"Where readings come from: {_KINDS}.")]


@contextmanager
def bench_for(name: str, known: PhasedArray | Unit, output: Path) -> Iterator[dict[str, Any]]:
    """The arguments `read`, `log` and `on_progress`. The log is the bench's file, or else beside `output`."""
    is_file, believed, bench = _is_file(name), known.believed if isinstance(known, Unit) else known, described(name)
    if bench and isinstance(known, Unit):
        bench.check_fits(known)
    # Readings that were taken with another wiring or gain are not gone on from.
    log = Path(name) if is_file else output.with_name(f"{output.name}.partial{f'-{bench.digest}' if bench else ''}.csv")
    if log.resolve() == output.resolve():
        raise InputError(f"{output} cannot be both the bench's file and the table.")
    check_writable(log)
    check_all_were_heard()
    if not is_file and log.exists():
        notes.print(f"Going on from the readings in {log}. Delete it to start afresh.")
    ending = ""
    try:
        with stage_progress() as show, _read_of(name, believed) as read:
            ending = "failed"
            yield {"read": read, "log": log, "on_progress": show}
        ending = "readings"
    except ReadingsNeeded as error:
        notes.print(str(error))
        raise typer.Exit(EXIT_READINGS_NEEDED) from None
    except BaseException as error:
        # A run that ended in a verdict would only reach it again from the same readings.
        if isinstance(error, BenchError | InstrumentError | OtherRun) or not isinstance(error, FdbfError):
            ending = ""
            if log.exists() and not isinstance(error, FdbfError):
                notes.print(f"The readings so far are in {log}. Run the same command again to go on.")
        raise
    finally:
        if not is_file and ending and log.exists():
            notes.print(f"The readings are in {log.replace(output.with_name(f'{output.name}.{ending}.csv'))}.")


def _read_of(name: str, believed: PhasedArray) -> AbstractContextManager[Read | None]:
    if name.lower().endswith(DESCRIPTION_SUFFIXES):
        return open_bench(name, believed)
    if name == "simulated":
        notes.print("This bench is simulated: its unit is made up from the array, with the flaws of a built one.")
        return nullcontext(SimulatedBench(believed))
    if not _is_file(name) and ":" not in name:
        raise InputError(f"--bench must be {_KINDS}, not '{name}'.")
    return nullcontext(None if _is_file(name) else function_named(name))


def described(name: str) -> Description | None:
    """The instruments, if `--bench` names a YAML file of them."""
    return read_bench(Path(name)) if name.lower().endswith(DESCRIPTION_SUFFIXES) else None


def _is_file(name: str) -> bool:
    return name.lower().endswith(".csv")
