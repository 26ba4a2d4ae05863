"""Read the files that engineers export. Where a file could mean two things, it is refused rather than guessed at."""

from fdbf.readers.arrays import load_array
from fdbf.readers.coupling import read_coupling

__all__ = ["load_array", "read_coupling"]
