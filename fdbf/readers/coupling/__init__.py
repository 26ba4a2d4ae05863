"""Each form of coupling yields labelled values, which `selection` alone chooses among and checks."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
