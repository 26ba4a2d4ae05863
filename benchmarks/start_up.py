"""How long a new install makes its user wait, against the last release, in one run on all cores."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import typer

from benchmarks.common import RELEASE, ROOT, print_machine, print_markdown, released

_DESIGN = ("design", "--theta", "20", "--phi", "40", "--json", "--p-max")
_FIRST_RUNS = {
    "First `fdbf design`, as in the README": (*_DESIGN, "-12"),
    "The same at −15 dBm, which needs the repair": (*_DESIGN, "-15"),
    "The same by the solver": (*_DESIGN, "-12", "--effort", "1"),
}
_LATER_RUNS = {"A later `fdbf design`": (*_DESIGN, "-12"), "`--version`": ("--version",), "`--help`": ("--help",)}


def main(passes: int = 1, later_passes: int = 9, against: str = RELEASE) -> None:
    """`against` is a commit in the git history. A first run has an empty cache. Figures are medians of the passes."""
    print_machine()
    folders, rows = (released(against), ROOT), []
    with tempfile.TemporaryDirectory() as caches:

        def run(folder: Path, arguments: tuple[str, ...], cache: str) -> tuple[float, bytes]:
            return _run(folder, arguments, Path(caches, f"{folders.index(folder)} {cache}"))

        def compare(name: str, times: list[list[float]], same: str = "") -> None:
            then, now = map(statistics.median, zip(*times, strict=True))
            rows.append([name, f"{then:.2f}", f"{now:.2f}", f"{now / then:.2f}", same])

        for folder in folders:
            # pip writes the bytecode during an install.
            subprocess.run([sys.executable, "-m", "compileall", "-q", folder / "fdbf"], check=True)
        compare("`fdbf compile`", [[run(f, ("compile",), f"all {k}")[0] for f in folders] for k in range(passes)])
        for number, (name, arguments) in enumerate(_FIRST_RUNS.items()):
            runs = [[run(folder, arguments, f"{number} {k}") for folder in folders] for k in range(passes)]
            answers = {run(ROOT, arguments, cache)[1] for cache in ("all 0", f"{number} 0")}
            is_same = len(answers | {now[1] for _, now in runs}) == 1
            compare(name, [[seconds for seconds, _ in pair] for pair in runs], "Yes" if is_same else "NO")
        for name, arguments in _LATER_RUNS.items():
            compare(name, [[run(folder, arguments, "all 0")[0] for folder in folders] for _ in range(later_passes)])
    print_markdown(["", f"{against}, s", "This version, s", "Ratio", "The same answer as later runs"], rows)


def _run(folder: Path, arguments: tuple[str, ...], cache: Path) -> tuple[float, bytes]:
    environment = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(cache)}
    command, started = [sys.executable, "-m", "fdbf", *arguments], time.perf_counter()
    output = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True).stdout
    return time.perf_counter() - started, output


if __name__ == "__main__":
    typer.run(main)
