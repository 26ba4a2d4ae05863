"""A folder, a pattern such as ch{port}_{phase_code}.s2p, or a workbook: its members, and the numbers in their names."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from fdbf.readers.text.delimited import sheets_with_numbers
from fdbf.readers.text.formats import format_of
from fdbf.support.input_errors import InputError

# A p stands for the point, and an m for minus, only before a unit: in g3p12 the p names a phase.
_UNIT = r"(?=[ _]?(?:deg|db|m?v|[kmg]?hz))"
_QUANTITY = rf"(?:[-+]|(?<![a-z])(?:m|neg))?(?<!\d)(?:\d+|(?:(?<![ag])(?<!gain)(?<!att)|(?![\dp]+_?deg))\d+p\d+){_UNIT}"
_NUMBER = re.compile(rf"(-?0x[\da-f]+|{_QUANTITY}|[-+]?\d+(?:[.,]\d+)?)")
_LEADING_UNIT = re.compile(r"^(?:deg(?:ree)?s?|db|m?v|volts?|[kmg]?hz)(?=[\W_]|code|state)")


class Field(NamedTuple):
    """A number that changes from member to member, with the words around it. A pattern states `before` itself."""

    before: str
    after: str
    cells: list[str]
    is_stated: bool = False


def members_of(path: Path, *formats: str) -> list[Path]:
    """Those that fit the pattern, or else those that have the first of these formats that any has."""
    folder = path if path.exists() else path.parent
    try:
        names = _sheet_names(path, folder) if folder.is_file() else sorted(file.name for file in folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from error
    members = [folder / name for name in names if not name.startswith((".", "~$"))]
    if folder == path:
        return next(filter(None, ([file for file in members if format_of(file) == form] for form in formats)), [])
    if not (fitting := [file for file in members if _pattern(path).fullmatch(file.name)]):
        raise InputError(f"Nothing in {folder} is named like {path.name}.")
    return fitting


def fields_of(path: Path, members: list[Path]) -> list[Field]:
    """Without a pattern, the names must be alike but for their numbers."""
    if not path.exists():
        cells = zip(*(_pattern(path).findall(f"{file.name}")[0][1:] for file in members), strict=True)
        titles = re.findall(r"\{(.+?)\}", path.name)
        return [Field(title, "", _numbers(column), True) for title, column in zip(titles, cells, strict=True)]
    pieces = [_NUMBER.split((file.name if path.is_file() else file.stem).lower()) for file in members]
    forms = [tuple(parts[::2]) for parts in pieces]
    texts = Counter(forms).most_common(1)[0][0]
    if odd := [file for file, form in zip(members, forms, strict=True) if form != texts]:
        example = "Ch{port}" if path.is_file() else "ch{port}_state{phase_code}" + members[0].suffix
        raise InputError(
            f"{path}: {odd[0].name} is not named like {members[forms.index(texts)].name}. The names may differ only "
            f"in their numbers. Move it out, or give a pattern such as {path / example}."
        )
    columns = enumerate(zip(*(parts[1::2] for parts in pieces), strict=True))
    # In 0deg_code0, the deg belongs to the first number and says nothing of the second.
    words_before = [texts[0], *(_LEADING_UNIT.sub("", text) for text in texts[1:])]
    return [
        Field(before=words_before[place], after=texts[place + 1], cells=_numbers(cells))
        for place, cells in columns
        if len(set(cells)) > 1
    ]


def _sheet_names(path: Path, book: Path) -> list[str]:
    """A hidden sheet is still one of a set if it fits the pattern, or is named like the others but for its numbers."""
    names = sheets_with_numbers(book, with_hidden=True)
    if path != book:
        return names
    forms = {_NUMBER.sub("#", name.lower()) for name in sheets_with_numbers(book)}
    return [name for name in names if _NUMBER.sub("#", name.lower()) in forms]


def _pattern(path: Path) -> re.Pattern[str]:
    return re.compile("^({})$".format("(.+?)".join(map(re.escape, re.split(r"\{.+?\}", path.name)))), re.IGNORECASE)


def _numbers(cells: tuple[str, ...]) -> list[str]:
    # A hyphen before every number is a separator, and not a sign.
    is_signed = not all(cell.startswith(("-", "m", "neg")) for cell in cells)
    return [
        re.sub(r"^(?:m|neg|-)(?=\d)", "-" if is_signed else "", re.sub(r"(?<=\d)[p,](?=\d)", ".", cell))
        for cell in cells
    ]
