"""What the electronics do: a chip's states, calibrations and limits."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
