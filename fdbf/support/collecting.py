"""Pause the garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collecting() -> Iterator[None]:
    """Importing and compiling make many objects that live long, and a tenth of their time goes to scanning those."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            if not gc.get_freeze_count():
                # This moves them to the oldest generation unseen.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
