"""The one verifier, for beams and for pairs of them, and its check by simulation."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
