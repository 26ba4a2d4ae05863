"""What the user says that files mean, and what became of each part of them.

Both hold for every file that is read inside one `reading` block, so that they work alike for every kind of table.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from fdbf.readers.text.vocabulary import plain_name
from fdbf.support.input_errors import InputError, warn

DATA_FOLDER = Path(__file__).parents[2] / "data"
# A title such as dB(S(2,1)) has a comma of its own, and one such as re:Trc1_S21 a colon.
_ENTRY = re.compile(
    r"\s*(?:(?P<file>[^:=,]*[./{][^:=,]*):)?(?P<title>.+?)=(?P<meaning>(?:\([^=]*\)|[^,;=])+)(?:[,;]|$)"
)


@dataclass
class Statement:
    """A column's meaning, or with no title a format. Without `file` it holds wherever it fits."""

    file: str
    title: str
    meaning: str
    is_used: bool = field(default=False, compare=False)

    def names(self, path: Path) -> bool:
        """Whether it is for this file, or for the folder or workbook that holds it."""
        return Path(self.file).name in (path.name, path.parent.name)


@dataclass
class Account:
    """`first` is the first of the user's files that was opened. `parts` says, by file, what each part became."""

    statements: list[Statement] = field(default_factory=list)
    first: Path | None = None
    parts: dict[str, dict[str, list[str]]] = field(default_factory=dict)


_current = ContextVar[Account | None]("account", default=None)


def parse_columns(option: str, given: object) -> tuple[Statement, ...]:
    """From text such as "Measured=phase_deg, chip.csv:3=gain_db", or from a mapping."""
    text = ",".join(f"{title}={meaning}" for title, meaning in given.items()) if isinstance(given, Mapping) else given
    entries = list(_ENTRY.finditer(text)) if isinstance(text, str) else []
    if not entries or "".join(entry[0] for entry in entries) != text:
        raise InputError(f"{option} must list TITLE=MEANING, such as 'Measured=phase_deg,3=gain_db', not {given!r}.")
    return tuple(Statement(e["file"] or "", e["title"].strip(), e["meaning"].strip()) for e in entries)


@contextmanager
def reading(*statements: Statement) -> Iterator[Account]:
    """Read files as the statements say. A block inside another shares its account."""
    outer = _current.get()
    token = _current.set(account := outer or Account())
    added = [Statement(s.file, s.title, s.meaning) for s in statements if s not in account.statements]
    account.statements += added
    try:
        yield account
    finally:
        _current.reset(token)
        for statement in added:
            account.statements.remove(statement)
            if not statement.is_used:
                option, part = ("columns", "column") if statement.title else ("file_format", "file")
                warn(f"{option} names '{statement.title or statement.file}', but no such {part} was read.")


def stated(path: Path, title: str = "", number: int = 0) -> str | None:
    """What the user said of a column with this title and number, or with neither of the file's format.

    A format with no file's name is the first file's. So is a number, unless a column has no title.
    """
    if (account := _current.get()) is None or DATA_FOLDER in path.parents:
        return None
    first = account.first = account.first or path
    is_first = first in (path, path.parent) or ("{" in first.name and first.parent == path.parent)
    for statement in account.statements:
        by_title = bool(statement.title and title) and plain_name(statement.title) == plain_name(title)
        if by_title or statement.title == (str(number) if number else title):
            fits_unnamed = by_title or is_first or (bool(number) and not title)
            if statement.names(path) if statement.file else fits_unnamed:
                statement.is_used = True
                return statement.meaning
    return None


def record(path: object, part: str, meaning: str) -> None:
    """Note what a column, a variable or a keyword became, for `fdbf inspect`."""
    if account := _current.get():
        meanings = account.parts.setdefault(str(path), {}).setdefault(part, [])
        if meaning not in meanings:
            meanings.append(meaning)


def pass_over(path: object, parts: list[str], hint: str = "") -> None:
    """Name what was not understood."""
    for part in parts:
        record(path, part, "not understood, and passed over")
    if parts:
        listed = ", ".join(f"'{part[:60]}'" for part in parts[:6]) + (", …" if len(parts) > 6 else "")
        warn(
            f"{path}: {listed} {'was' if len(parts) == 1 else 'were'} not understood, and passed over. {hint}Set "
            f"columns to say what each is, or to '{parts[0]}=note' if it does not matter."
        )


@contextmanager
def with_template(kind: str) -> Iterator[None]:
    """Have a refusal of a file's contents point to a layout that works."""
    try:
        yield
    except InputError as error:
        if isinstance(error.__cause__, OSError) or "fdbf template" in str(error):
            raise
        raise InputError(f"{error} `fdbf template {kind}` writes a layout that works.") from error
