"""What the user says that files mean, and what became of each part of them.

Both hold for every file that is read inside one `reading` block, so that they work alike for every kind of table.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path

from fdbf.readers.text.vocabulary import NOTE_TITLE, plain_name
from fdbf.support.input_errors import InputError, warn

DATA_FOLDER = Path(__file__).parents[2] / "data"
# A title such as dB(S(2,1)) has a comma of its own, and one such as re:Trc1_S21 a colon.
_ENTRY = re.compile(
    r"\s*(?:(?P<file>[^:=,]*[./{][^:=,]*):)?(?P<title>.+?)=(?P<meaning>(?:\([^=]*\)|[^,;=])+)(?:[,;]|$)"
)


@dataclass
class Statement:
    """A column's meaning, or with no title a format. Without `file` it holds wherever it fits.

    `is_optional` lets it match nothing. `depth` counts the `reading` blocks around its own, which overrule it.
    """

    file: str
    title: str
    meaning: str
    is_used: bool = field(default=False, compare=False)
    is_optional: bool = field(default=False, compare=False)
    depth: int = field(default=0, compare=False)

    def names(self, path: Path) -> bool:
        """Whether it is for this file, or for the folder or workbook that holds it."""
        return Path(self.file).name in (path.name, path.parent.name)


@dataclass
class Account:
    """`first` is the first of the user's files that was opened. `parts` says, by file, what each part became.

    `renamed` holds, by file, the file's own name for each variable to which the user gave a new one.
    """

    statements: list[Statement] = field(default_factory=list)
    first: Path | None = None
    parts: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    renamed: dict[str, dict[str, str]] = field(default_factory=dict)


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
    depth = 1 + max((statement.depth for statement in account.statements), default=-1)
    added = [replace(s, is_used=False, depth=depth) for s in statements if s not in account.statements]
    account.statements += added
    try:
        yield account
    except BaseException:
        # A misspelt name may be the cause of the failure.
        _warn_of_unused(added)
        raise
    finally:
        _current.reset(token)
        for statement in added:
            account.statements.remove(statement)
    _refuse_unused(added)
    _warn_of_unused(added)


def check_all_were_heard() -> None:
    """For a command that has read its last file, so that it refuses before it gives a verdict or acts."""
    if account := _current.get():
        _refuse_unused(account.statements)


def _refuse_unused(statements: list[Statement]) -> None:
    """A file must not count as read the user's way if it was not. A note for a missing column changes nothing."""
    for statement in statements:
        if statement.title and not (statement.is_used or statement.is_optional or is_note(statement.meaning)):
            hint = "Check its spelling, or leave it out."
            if re.fullmatch(r"axis_?\d+", plain_name(statement.title)):
                hint = "Only the axes of an array of states can be named, and they count from 1."
            raise InputError(
                f"columns names '{statement.title}', but no such column, variable or axis was read. {hint}"
            )


def _warn_of_unused(statements: list[Statement]) -> None:
    for statement in statements:
        if not statement.is_used:
            option, part = ("columns", "column") if statement.title else ("file_format", "file")
            warn(f"{option} names '{statement.title or statement.file}', but no such {part} was read.")


def is_note(meaning: str) -> bool:
    """Whether a meaning sets its column or variable aside."""
    return bool(NOTE_TITLE.fullmatch(plain_name(meaning)))


def stated(path: Path, title: str = "", number: int = 0) -> str | None:
    """What the user said of a column with this title and number, or with neither of the file's format.

    A format with no file's name is the first file's. So is a number, unless a column has no title.
    """
    if (account := _current.get()) is None or DATA_FOLDER in path.parents:
        return None
    first = account.first = account.first or path
    is_first = first in (path, path.parent) or ("{" in first.name and first.parent == path.parent)
    fitting = []
    for statement in account.statements:
        by_title = bool(statement.title and title) and plain_name(statement.title) == plain_name(title)
        if by_title or statement.title == (str(number) if number else title):
            fits_unnamed = by_title or is_first or (bool(number) and not title)
            if statement.names(path) if statement.file else fits_unnamed:
                fitting.append(statement)
    if not fitting:
        return None
    for statement in fitting:
        statement.is_used = True
    return _agreed_meaning(path, fitting)


def _agreed_meaning(path: Path, statements: list[Statement]) -> str:
    """A flag overrules a description, and a statement for one file overrules one for all. Equals must agree."""

    def rank(statement: Statement) -> tuple[int, bool]:
        return statement.depth, not statement.file

    chosen = min(statements, key=rank)
    for other in statements:
        if chosen.title and rank(other) == rank(chosen) and other.meaning.lower() != chosen.meaning.lower():
            raise InputError(
                f"{path}: columns says both '{chosen.title}={chosen.meaning}' and '{other.title}={other.meaning}' "
                "of the same thing. Keep one."
            )
    return chosen.meaning


def renamed_in(path: object) -> dict[str, str]:
    """The variables that the user named in a file: each new name, with the file's own. Readers add to it."""
    account = _current.get()
    return account.renamed.setdefault(str(path), {}) if account else {}


def refuse_unheard(path: object, meanings: Mapping[str, str]) -> None:
    """Refuse columns or variables, given by their own titles, whose stated meanings found no use."""
    for title, meaning in meanings.items():
        raise InputError(
            f"{path}: columns says '{title}={meaning}', but fdbf has no use for it as that here. Check the meaning's "
            f"spelling, that nothing else gives the same, and its size. To set it aside, say '{title}=note'."
        )


def refuse_unheard_variables(path: object, unused: Iterable[str]) -> None:
    """Refuse those of these variables that the user named."""
    renamed = renamed_in(path)
    refuse_unheard(path, {renamed[name]: name for name in unused if name in renamed})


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
