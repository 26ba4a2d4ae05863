"""Angles, steering vectors, and the level that an excitation puts on each receive antenna."""
