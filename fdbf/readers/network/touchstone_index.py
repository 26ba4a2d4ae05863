"""One pass over a Touchstone file, to read its header and find the line on which each frequency point starts.

The values are counted and not parsed, a block of text at a time, so a sweep of any length takes little memory.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from fdbf.readers.network.touchstone_comments import PORT_IMPEDANCE, PORT_NAMES
from fdbf.readers.text.files import read_blocks
from fdbf.readers.text.formats import named_port_count
from fdbf.support.input_errors import InputError

_COMMENT = re.compile(r"!(.*)")
_PORT_COMMENT = re.compile(r"!([ \t]*(?:Touchstone )?Port.*)", re.IGNORECASE)
_DIRECTIVE = re.compile(r"^[ \t]*(?:#(.*)|\[([^\]\n]+)\](.*))", re.MULTILINE)
_WORD = re.compile(r"\S+")
_NUMERIC = b"0123456789+-.,eE \t\n"
_NOISE_VALUES = 5


@dataclass
class Index:
    """A file's header, and where its points are. Lines count from 1, and frequencies are in the file's unit.

    `comments` are those before the data, and `end_line` is the first line after the data.
    """

    path: Path
    options: list[str] | None = None
    keywords: dict[str, list[str]] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)
    port_names: dict[int, str] = field(default_factory=dict)
    frequencies: list[float] = field(default_factory=list)
    point_lines: list[int] = field(default_factory=list)
    impedance_lines: list[int] = field(default_factory=list)
    end_line: int = 0
    _named_count: str = ""
    _keyword: str = ""
    _word_count: int = 0
    _in_noise: bool = False
    _fault: str | None = None

    @property
    def port_count(self) -> int:
        """From the keyword, or else from the file's name."""
        count = (self.keywords.get("number of ports") or [self._named_count])[0]
        if not count.isdecimal() or not 0 < int(count) < 10**6:
            raise InputError(
                f"{self.path} does not say how many ports it has. Name it .sNp, or set file_format to sNp."
            )
        return int(count)

    @property
    def layout(self) -> str:
        """Which part of each matrix is stored: full, lower or upper."""
        layout = (self.keywords.get("matrix format") or ["full"])[0].lower()
        if layout not in ("full", "lower", "upper"):
            raise InputError(f"{self.path}: [Matrix Format] must be Full, Lower or Upper, not '{layout}'.")
        return layout

    @property
    def value_count(self) -> int:
        """How many numbers follow each frequency."""
        return self.port_count * (2 * self.port_count if self.layout == "full" else self.port_count + 1)

    @staticmethod
    def of(path: Path) -> "Index":
        """Scan a file. Faults in its data wait for `check`, since the header may give a better reason to refuse it."""
        index = Index(path, _named_count=named_port_count(path))
        for line, block in read_blocks(path):
            in_header = not index.point_lines
            index._read_content(line, _COMMENT.sub("", block) if "!" in block else block)
            if "!" in block:
                index._read_comments(line, block, _COMMENT if in_header else _PORT_COMMENT)
        return index

    def check(self) -> None:
        """Refuse data that is not one whole matrix for each of a rising series of frequencies."""
        path = self.path
        ports = self.port_count
        size = self.value_count
        rest = self._word_count % (size + 1)
        if self.point_lines and self.layout == "full" and (held := self._other_port_count(bool(self._fault or rest))):
            source = "[Number of Ports]" if self.keywords.get("number of ports") else "the file's name"
            raise InputError(
                f"{path} holds the values of {held} ports, so {source} gives the wrong number of ports, {ports}. "
                f"Correct it to {held}. If {ports} is right, the file is cut short or damaged: export it again."
            )
        if self._fault:
            raise InputError(self._fault)
        if rest:
            raise InputError(
                f"{path} is cut short: it ends inside a matrix, after {rest - 1} of the {size} values "
                f"that {ports} ports need. Export or copy it again."
            )
        if not (count := len(self.frequencies)):
            raise InputError(f"{path} has a header but no network data. Export it again.")
        promised = self.keywords.get("number of frequencies")
        if promised and promised[0].lstrip("0") != str(count):
            raise InputError(f"{path} promises {promised[0]} frequencies but holds {count}. It may be cut short.")
        if not all(low <= high < math.inf for low, high in pairwise([0, *self.frequencies])):
            raise InputError(
                f"{path}: the frequencies do not rise from one point to the next. It may hold several sweeps, or "
                f"not have {ports} ports. Export one sweep."
            )

    def _read_comments(self, line: int, block: str, wanted: re.Pattern[str]) -> None:
        place = 0
        for match in wanted.finditer(block):
            line = line + block.count("\n", place, match.start())
            place = match.start()
            comment = match[1]
            if not self.point_lines or line < self.point_lines[0]:
                self.comments.append(comment)
            if block[block.rfind("\n", 0, place) + 1 : place].strip():
                continue
            if PORT_IMPEDANCE.match(comment):
                self.impedance_lines.append(line)
            for pattern in PORT_NAMES:
                if name := pattern.match(comment):
                    self.port_names.setdefault(int(name[1]), name[2].strip())

    def _read_content(self, line: int, text: str) -> None:
        place = 0
        for match in _DIRECTIVE.finditer(text) if "#" in text or "[" in text else ():
            self._read_numbers(line, text[place : match.start()])
            line = line + text.count("\n", place, match.start())
            place = match.end()
            if match[2] and self._keyword == "begin information" and not match[2].lower().startswith(("end", "netw")):
                continue
            if match[2]:
                self._keyword = " ".join(re.findall(r"[^\s_-]+", match[2].lower()))
                self.keywords[self._keyword] = match[3].split()
            elif self.options is None:
                self.options = match[1].lower().split()
        self._read_numbers(line, text[place:])

    def _read_numbers(self, line: int, text: str) -> None:
        while text and self._keyword == "reference" and len(self.keywords["reference"]) < self.port_count:
            first, _, text = text.partition("\n")
            self.keywords["reference"] += first.split()
            line += 1
        is_ignored = self._in_noise or self._keyword in ("noise data", "begin information", "end")
        if is_ignored or self._fault or not (word := _WORD.search(text)):
            return
        if self.point_lines or as_number(word[0]) is not None:
            self._fault = self._find_points(line, text)
        else:
            # A title may come before the keyword that gives the number of ports.
            self._fault = self._stray(line + text.count("\n", 0, word.start()), word[0])

    def _stray(self, line: int, word: str) -> str:
        return f"{self.path}, line {line}: '{word[:40]}' is not a number. Start a comment with '!'."

    def _find_points(self, first_line: int, text: str) -> str | None:
        """Note each point that starts in some whole lines of data. The result is the first fault, if any."""
        data = text.encode("ascii", "replace")
        ports = self.port_count
        stride = self.value_count + 1
        codes = np.frombuffer(b" " + data, np.uint8)
        filled = codes > ord(" ")
        starts = np.flatnonzero(filled[1:] > filled[:-1])
        line = first_line
        place = 0
        count = starts.size
        self.end_line = first_line + int(np.count_nonzero(codes == ord("\n")))
        if not text.endswith("\n"):
            self.end_line += 1
        for word in range(-self._word_count % stride, starts.size, stride):
            start = int(starts[word])
            line = line + int(np.count_nonzero(codes[place : start + 1] == ord("\n")))
            place = start + 1
            if text[text.rfind("\n", 0, start) + 1 : start].strip():
                return not_a_number(self.path, first_line, text[:start]) or (
                    f"{self.path}, line {line}: a matrix of {ports} ports ends in the middle of this line. A value is "
                    "missing or extra before it, or the file's name gives the wrong number of ports."
                )
            end = text.find("\n", start)
            words = text[start : end if end >= 0 else None].split(maxsplit=_NOISE_VALUES) or [text[start]]
            if (frequency := as_number(words[0])) is None:
                return self._stray(line, words[0])
            if ports == 2 and len(words) == _NOISE_VALUES and self.frequencies and frequency <= self.frequencies[-1]:
                self._in_noise = True
                self.end_line = line
                count = word
                data = data[:start]
                break
            self.frequencies.append(frequency)
            self.point_lines.append(line)
        self._word_count += count
        return not_a_number(self.path, first_line, text[: len(data)]) if data.translate(None, _NUMERIC) else None

    def _other_port_count(self, is_faulty: bool) -> int | None:
        """The number of ports that the lines' lengths show, if it is not the stated one.

        Three points of 4 ports have as many values as one of 7, so a file can add up and still be misnamed.
        """
        groups = self._groups()
        stride = self.value_count + 1
        frequency, size = next(groups)
        ports = math.isqrt(size // 2)
        if size == stride or not ports or size != 2 * ports**2 + 1 or not (is_faulty or size < stride):
            return None
        for later, later_size in islice(groups, max(stride // size - 1, 1)):
            if later_size != size or later < frequency:
                return None
            frequency = later
        return ports

    def _groups(self) -> Iterator[tuple[float, int]]:
        """The first value and the length of each run of lines. Values come in pairs, so an odd line starts a run."""
        first = 0.0
        size = 0
        for start, block in read_blocks(self.path):
            for line in block.split("\n")[max(self.point_lines[0] - start, 0) :]:
                words = data_words(line)
                if words and (len(words) % 2 or not size):
                    if size:
                        yield first, size
                    first = as_number(words[0]) or 0.0
                    size = 0
                size += len(words)
        yield first, size


def data_words(line: str) -> list[str]:
    """The values on a line. A comma, on a line with no full stop, is a decimal mark."""
    content = line.partition("!")[0].strip()
    return [] if content[:1] in "#[" else (content if "." in content else content.replace(",", ".")).split()


def as_number(text: str) -> float | None:
    """The number that a word stands for, with either decimal mark."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def not_a_number(path: Path, first_line: int, text: str) -> str | None:
    """The message for the first value in some lines that is not a number, if there is one."""
    for number, line in enumerate(text.split("\n"), first_line):
        for word in data_words(line):
            if "," in word or as_number(word) is None:
                return f"{path}, line {number}: '{word[:40]}' is not a number."
    return None
