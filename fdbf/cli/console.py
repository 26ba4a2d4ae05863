"""How every command talks to its user: results on stdout, and notes, progress and errors on stderr."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, redirect_stdout
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TaskID, TimeElapsedColumn

from fdbf.cli.progress import LoggedProgress
from fdbf.cli.signals import exit_on_signals
from fdbf.support.compile_policy import announce_compiling
from fdbf.support.input_errors import FdbfError, InputError, InputWarning

EXIT_OVER_LIMIT = 1
EXIT_BAD_INPUT = 2
EXIT_NO_SAFE_DESIGN = 3
EXIT_FAILED = 4
EXIT_READINGS_NEEDED = 5
EXIT_UNEXPECTED = 70
EXIT_INTERRUPTED = 130

# Markup is off because file and port names such as "A[1,1]" must stay text.
results = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
notes = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def progress_bar() -> Progress:
    """A progress display on stderr: a bar on a terminal, and a line now and then in a log."""
    return _progress(*Progress.get_default_columns(), MofNCompleteColumn())


@contextmanager
def stage_progress() -> Iterator[Callable[[str, int, int], None]]:
    """An `on_progress` that gives each stage a bar, and starts it afresh when the stage comes round again."""
    bars: dict[str, TaskID] = {}
    with progress_bar() as progress:

        def show(stage: str, done: int, total: int) -> None:
            if stage not in bars:
                bars[stage] = progress.add_task(stage)
            elif done < progress.tasks[bars[stage]].completed:
                progress.reset(bars[stage])
            progress.update(bars[stage], completed=done, total=total)

        yield show


@contextmanager
def working(description: str) -> Iterator[None]:
    """Show that work with nothing to count is going on. Work that ends soon leaves no trace."""
    with _progress(SpinnerColumn("line"), "{task.description}", TimeElapsedColumn(), transient=True) as progress:
        progress.add_task(description, total=None)
        yield


def _progress(*columns: Any, transient: bool = False) -> Progress:
    kind = Progress if notes.is_interactive else LoggedProgress
    # Workers finish their shards in bursts, so the pace is taken over a long time.
    return kind(*columns, console=notes, transient=transient, speed_estimate_period=3600)


def stdout_kept_for_json(as_json: bool) -> AbstractContextManager[Any]:
    """A user's own bench may print, and that must not land in the JSON."""
    return redirect_stdout(sys.stderr) if as_json else nullcontext()


def print_error(error: Exception) -> None:
    """An error's message on stderr."""
    notes.print(f"Error: {error}", style="red")


@contextmanager
def reporting() -> Iterator[None]:
    """Turn fdbf's errors and signals into messages and exit codes, print warnings plainly, and announce compiling."""
    for stream in (sys.stdout, sys.stderr):
        # A redirected stream on Windows has a code page without θ or φ.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with (
            interruptible(),
            warnings.catch_warnings(),
            ExitStack() as until_exit,
            announce_compiling(lambda: _start_compiling(until_exit)),
        ):
            _print_input_warnings()
            yield
    except FdbfError as error:
        print_error(error)
        sys.exit(_exit_code(error))
    except Exception:
        # Python's own exit code for this is the one that means "over the limit".
        notes.print(traceback.format_exc(), end="")
        notes.print("fdbf failed in a way that it did not expect. The traceback above shows where.", style="red")
        sys.exit(EXIT_UNEXPECTED)


def _exit_code(error: FdbfError) -> int:
    if isinstance(error, InputError):
        return EXIT_BAD_INPUT
    from fdbf.errors import NoSafeDesign

    return EXIT_NO_SAFE_DESIGN if isinstance(error, NoSafeDesign) else EXIT_FAILED


def interruptible() -> AbstractContextManager[None]:
    """The part of `reporting` that answers Ctrl-C and SIGTERM."""
    return exit_on_signals(lambda: notes.print("Interrupted."))


def _start_compiling(until_exit: ExitStack) -> None:
    from fdbf.student.warming import helpers

    until_exit.enter_context(helpers())
    notes.print(
        "Compiling kernels for this machine. Each is compiled once, when it is first needed; "
        "`fdbf compile` does them all now."
    )


def _print_input_warnings() -> None:
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            notes.print(f"Warning: {message}", style="yellow")
        else:
            show_others(message, category, *place, **more)

    warnings.showwarning = show
    warnings.simplefilter("default", InputWarning)
