"""The one verifier, for beams and for pairs of them, and its check by simulation."""

from fdbf.moved import moved_names
from fdbf.verifier.builds import over_limit
from fdbf.verifier.verdicts import Pairs, verify_pairs

__getattr__ = moved_names(__name__)
__all__ = ["Pairs", "over_limit", "verify_pairs"]
