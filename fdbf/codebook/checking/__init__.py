"""From a `StoredCodebook` to the verifier's verdict on an array."""

from fdbf.moved import moved_names

__getattr__ = moved_names(__name__)
