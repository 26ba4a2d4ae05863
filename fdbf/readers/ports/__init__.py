"""Port lists, and which row of a table is for which port."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
