"""`fdbf template`."""

from pathlib import Path
from typing import Annotated

import typer

from fdbf.cli.console import notes, results
from fdbf.errors import InputError
from fdbf.readers.text.account import DATA_FOLDER
from fdbf.support.storage import atomic_write

TEMPLATES = {file.stem: file for file in sorted((DATA_FOLDER / "templates").iterdir())}


def template(
    kind: Annotated[str, typer.Argument(help=f"One of {', '.join(TEMPLATES)}.")],
    output: Annotated[
        Path | None, typer.Option("--output", "--out", "-o", help="A new file. The default is to print.")
    ] = None,
) -> None:
    """Write a small sample of a file that fdbf reads, to fill in with your own values."""
    if kind.lower() not in TEMPLATES:
        raise InputError(f"There are templates for {', '.join(TEMPLATES)}, and none for '{kind}'.")
    text = TEMPLATES[kind.lower()].read_text(encoding="utf-8")
    if output is None:
        results.print(text, end="")
        return
    if output.exists():
        raise InputError(f"{output} exists, and may hold your values. Choose another name.")
    with atomic_write(output) as file:
        file.write(text.encode())
    notes.print(f"Wrote {output}.")
