"""From the lines above a table's numbers to one title for each column."""

import re
from collections.abc import Iterator
from itertools import groupby, pairwise, zip_longest

from fdbf.readers.text.delimited import Row, counts_up, is_comment
from fdbf.readers.text.vocabulary import is_heading, is_unit, parse_value_name, plain_name, split_element

# A header need not be split as its numbers are: CST pads it with spaces, and S5,1 has a comma of its own.
_HEADER_CELLS = tuple(
    re.compile(pattern)
    for pattern in (
        r'(?<=")[^",;\t ][^"]*(?=")',
        r"[^\t]+",
        r"[^;]+",
        r"\S+(?: \S+)*",
        r"(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]|(?<=\d),(?=\d)|[^,])+",
        r"\S+(?: / \S+| \[[^\]]*\]| \([^)]*\))*",
    )
)


def own_titles(row: Row) -> list[str]:
    """A line's cells, without the mark that starts a comment, as in NumPy's savetxt."""
    first = row.cells[0].lstrip('#%!/ "')
    is_mark_alone = is_comment(row) and not first and not re.match(r"\W[,;\t]", row.text)
    if is_mark_alone:
        return row.cells[1:] or [""]
    return [first, *row.cells[1:]]


def headers_of(above: Row | None, row: Row, width: int) -> Iterator[list[str]]:
    """Each way to read a line as the titles of so many columns, joined with the line above if they go together."""
    lower = own_titles(row)
    upper = own_titles(above) if above else []
    is_sheet = not row.text
    if is_sheet and len(upper) > 1 and _has_merged_titles(upper, lower):
        yield [_stacked(heading, title) for heading, title in zip_longest(upper, lower, fillvalue="")]
        return
    if len(upper) >= max(len(lower), 2) and all(map(is_unit, lower)) and any(map(plain_name, lower)):
        # Spaces leave no empty cell under a column that has no unit, which most often comes first.
        is_split_by_spaces = re.fullmatch(r"[^,;\t]+", row.text)
        units = [""] * (len(upper) - len(lower)) + lower if is_split_by_spaces else lower
        pairs = zip_longest(upper, units, fillvalue="")
        yield [title if plain_name(title).endswith(plain_name(unit)) else f"{title} {unit}" for title, unit in pairs]
        return
    text = row.text.strip().lstrip("#%!/ ")
    splits = [[name.strip(' "') for name in names] for names in (lower, *(p.findall(text) for p in _HEADER_CELLS))]
    for names in [names for names in splits if len(names) == width] or splits[:1]:
        # A spreadsheet names each element or trace once, above the names of its parts.
        has_headings = any(_names_a_port(title) or plain_name(title) in ("tx", "rx") for title in upper)
        is_upper = 1 < len(upper) <= len(names) and has_headings and not _names_a_port(names[-1])
        yield _joined(upper, names) if is_upper and any(map(plain_name, names)) else names


def _has_merged_titles(upper: list[str], lower: list[str]) -> bool:
    """Whether a title of the upper row fills the cell below it, or heads several. Other merged text is a remark."""
    if any(title and title == below for title, below in zip(upper, lower, strict=False)):
        return True
    headings = [title for title, beside in pairwise(upper) if title and title == beside]
    needs_headings = len(set(lower)) < len(lower)
    return any(needs_headings or is_heading(heading) for heading in headings)


def numbers_the_columns(header: Row, row: Row) -> bool:
    """Whether a sheet's row numbers the columns under merged headings, as 1, 2, 3, 4 may under "Phase"."""
    if header.text:
        return False
    pairs = zip_longest(header.cells, row.cells, fillvalue="")
    groups = [[cell for _, cell in group] for _, group in groupby(pairs, key=lambda pair: pair[0])]
    merged = [cells for cells in groups if len(cells) > 1]
    if not merged or not all(map(counts_up, merged)):
        return False
    if len(groups[0]) == 1:
        # A row of data would have a value of its own in the first column.
        return row.cells[0] in ("", header.cells[0])
    return len(merged) > 1 and all(cells == merged[0] for cells in merged)


def _stacked(heading: str, title: str) -> str:
    """A heading and the title under it as one title, which says nothing twice."""
    heading_words = set(plain_name(heading).split("_"))
    title_words = set(plain_name(title).split("_"))
    if title and heading_words <= title_words:
        return title
    return heading if title_words <= heading_words else f"{heading} {title}".strip()


def _names_a_port(title: str) -> bool:
    return bool(split_element(title)[0] or parse_value_name(title).tx)


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    names = []
    current = ""
    for index, name in enumerate(lower):
        current = "".join(upper[index : index + 1]) or current
        names.append(f"{current} {name}".strip())
    return names
