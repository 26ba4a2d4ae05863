"""The normalised problem, which is all that a search sees."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
