"""The relaxations that bound the gain: semidefinite, and in the hull of the states."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
