"""Read the files that engineers export. Where a file could mean two things, it is refused rather than guessed at."""

from fdbf.moved import moved_names
from fdbf.readers.coupling.selection import read_coupling

__getattr__ = moved_names(__name__)
__all__ = ["load_array", "read_coupling"]
