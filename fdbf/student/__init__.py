"""The student at run time: a network proposes, a short search repairs, and the verifier judges. No torch."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
