"""Phase-shifter codes for full-duplex phased arrays, under a limit at every receive antenna."""

from fdbf.array import PhasedArray
from fdbf.design import Design
from fdbf.errors import FdbfError, InputError, InputWarning, NoSafeDesign
from fdbf.patterns import ElementPatterns
from fdbf.request import Request
from fdbf.verifier import verify, verify_weights

__all__ = [
    "Design",
    "ElementPatterns",
    "FdbfError",
    "InputError",
    "InputWarning",
    "NoSafeDesign",
    "PhasedArray",
    "Request",
    "verify",
    "verify_weights",
]
