"""Which format a file has: the one that the user names, or else the one that its name gives."""

import re
from pathlib import Path

from fdbf.readers.text.account import Statement, stated
from fdbf.support.input_errors import InputError

# Each format's suffixes. Mail and issue trackers take a file only once it ends in .txt.
FORMATS = {
    "text": r"csv|tsv|txt",
    "touchstone": r"(?:[syzgh](\d+)p|ts|snp)(?:\.txt|\.dat)?",
    "citi": r"(?:cti|citi|citifile)(?:\.txt)?",
    "mdif": r"(?:mdf|mdif)(?:\.txt)?",
    "excel": r"xls[xm]",
    "matlab": r"mat",
    "numpy": r"np[yz]",
    "json": r"json",
    "header": r"h",
    "ffd": r"ffd",
    "ffs": r"ffs",
}
NETWORKS = ("touchstone", "citi", "mdif")
VARIABLES = ("matlab", "numpy")
FAR_FIELDS = ("ffd", "ffs")


def parse_formats(option: str, given: object) -> tuple[Statement, ...]:
    """From text such as "mdif" or "panel.dat:s7p, chip.dat:text". A format's suffix serves as its name."""
    entries = [entry.strip().rpartition(":") for entry in str(given).split(",")]
    statements = tuple(Statement(file, "", name.lower().lstrip(".")) for file, _, name in entries)
    for statement in statements:
        if not re.fullmatch("|".join([*FORMATS, *FORMATS.values()]), statement.meaning):
            raise InputError(f"{option} must be one of {', '.join(FORMATS)}, or a suffix such as s7p, not '{given}'.")
    return statements


def format_of(path: Path) -> str:
    """A key of `FORMATS`, or "folder". Any unknown name is text, and BOOK.xlsx/SHEET is one sheet of a workbook."""
    suffix = stated(path)
    if path.is_dir() or (re.search(r"\{.+\}", path.name) and not path.exists()):
        return "folder"
    if path.parent.is_file():
        return "excel"
    return suffix if suffix in FORMATS else format_by_name(f"_.{suffix}" if suffix else path.name)


def format_by_name(name: str) -> str:
    """The format that a file's name gives."""
    return next((form for form, ends in reversed(FORMATS.items()) if re.search(rf".\.(?:{ends})$", name, re.I)), "text")


def named_port_count(path: Path) -> str:
    """The N of .sNp, or nothing."""
    found = (re.search(rf"\.{FORMATS['touchstone']}$", name, re.I) for name in (f".{stated(path)}", path.name))
    return next((match[1] for match in found if match and match[1]), "")


def is_touchstone(path: Path) -> bool:
    """Whether a file is named as Touchstone, by the user or by its suffix."""
    return format_of(path) == "touchstone"
