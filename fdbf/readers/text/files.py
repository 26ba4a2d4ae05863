"""Open a user's file, and decode it if it is text."""

import codecs
import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from fdbf.support.input_errors import InputError

MAX_FILE_BYTES = 512 * 2**20
# For text that is read a block at a time. A sweep of 512 ports at 2,001 points has about 24 GiB.
MAX_STREAMED_BYTES = 64 * 2**30
_BLOCK_CHARACTERS = 2**18
_NOT_TEXT = "{path} is not a text file. If its name hides its format, set file_format."

# The longer marks come first, because UTF-32's starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and spreadsheets put in place of plain characters, and the end-of-file mark of DOS.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)


def check_file(path: Path, limit: int | None = None) -> None:
    """Refuse a file that is missing, empty or too large."""
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path} is not a file. Give the path of the file itself.")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if size == 0:
        raise InputError(f"{path} is empty. Export it again.")
    check_size(path, size, limit)


def check_size(path: Path, size: int, limit: int | None = None) -> None:
    """Refuse data that would take more than the stated number of bytes."""
    if size > (limit := limit or MAX_FILE_BYTES):
        raise InputError(
            f"{path} is too large: it holds {size / 2**20:.0f} MiB, and the limit is {limit / 2**20:g} MiB. "
            "Export fewer frequencies or ports."
        )


def read_lines(path: Path) -> list[str]:
    """The lines of a text file in any common encoding, with any line ends."""
    check_file(path)
    data = path.read_bytes()
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError:
        # Numbers are the same in every code page, so a wrong guess can only garble a comment.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError(_NOT_TEXT.format(path=path))
    return re.split(r"\r*\n|\r", plain_text(text))


def read_blocks(path: Path) -> Iterator[tuple[int, str]]:
    """The text of `read_lines`, some whole lines at a time, each block with the number of its first line."""
    check_file(path, MAX_STREAMED_BYTES)
    with path.open("rb") as raw:
        encoding = _encoding_of(raw.read(400))
    line = 1
    is_padded = False
    with path.open(encoding=encoding, errors="surrogateescape" if encoding == "utf-8" else "replace") as file:
        while block := file.read(_BLOCK_CHARACTERS):
            block += file.readline(MAX_FILE_BYTES)
            check_size(path, len(block))
            text = block.rstrip("\0")
            if "\0" in text or (is_padded and text):
                raise InputError(_NOT_TEXT.format(path=path))
            is_padded = len(text) < len(block)
            if not text.isascii() and re.search("[\udc80-\udcff]", text):
                text = text.encode(errors="surrogateescape").decode("cp1252", errors="replace")
            yield line, plain_text(text)
            # This is several times as fast as str.count.
            line += int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


def read_line_ranges(path: Path, ranges: Sequence[tuple[int, int]]) -> Iterator[list[str]]:
    """The lines of each range, whose end is left out. Ranges rise, and may repeat but not otherwise overlap."""
    blocks = read_blocks(path)
    first, text = next(blocks, (1, ""))
    following = next(blocks, None)
    lines: list[str] | None = None
    for (start, end), repeats in groupby(ranges):
        found: list[str] = []
        while True:
            if following is None or start < following[0]:
                lines = lines or text.removesuffix("\n").split("\n")
                found += lines[max(start - first, 0) : end - first]
            if following is None or end <= following[0]:
                break
            first, text = following
            following = next(blocks, None)
            lines = None
        yield from (found for _ in repeats)


def plain_text(text: str) -> str:
    """With plain signs and spaces."""
    return text if text.isascii() and "\x1a" not in text else text.translate(_PLAIN)


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:400]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
            return encoding
    return "utf-8"
