"""From a codebook to a file."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
