"""Progress for a log file, which cannot redraw a bar."""

import threading
from datetime import timedelta

from rich.progress import Progress, Task

# Lines come soon at first, and then seldom enough for a run of hours.
_FIRST_PAUSE_S = 5.0
_LONGEST_PAUSE_S = 60.0


class LoggedProgress(Progress):
    """Prints a line for each task now and then, and one at the end for those that count something."""

    _stopped: threading.Event | None = None

    def start(self) -> None:
        self._stopped = threading.Event()
        self._printer = threading.Thread(target=self._print_until, args=[self._stopped], daemon=True)
        self._printer.start()

    def stop(self) -> None:
        if self._stopped is None or self._stopped.is_set():
            return
        self._stopped.set()
        self._printer.join()
        for task in self.tasks:
            if task.total is not None:
                self.console.print(_line(task))

    def _print_until(self, stopped: threading.Event) -> None:
        pause_s = _FIRST_PAUSE_S
        while not stopped.wait(pause_s):
            for task in [task for task in self.tasks if not task.finished] or self.tasks[-1:]:
                self.console.print(_line(task))
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)


def _line(task: Task) -> str:
    count = "still working" if task.total is None else f"{task.completed:.0f}/{task.total:.0f}"
    left = f" About {timedelta(seconds=task.time_remaining)} is left." if task.time_remaining else ""
    return f"{task.description}: {count} after {timedelta(seconds=round(task.elapsed or 0))}.{left}"
