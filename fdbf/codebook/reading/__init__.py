"""From a file to a `StoredCodebook`."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
