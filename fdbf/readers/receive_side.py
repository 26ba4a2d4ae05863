"""The receive side is read and checked by the transmit side's code, whose messages must then name the right side."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fdbf.support.input_errors import InputError, InputWarning

_TRANSMIT = re.compile(r"\btransmit(?= (?:port|element|antenna)|s on |[.,](?: |$))")


@contextmanager
def on_receive_side() -> Iterator[None]:
    """Reword the errors and warnings of input that arise inside."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            yield
    except InputError as error:
        raise InputError(_reworded(error)) from error
    for warning in caught:
        text = _reworded(warning.message) if warning.category is InputWarning else warning.message
        warnings.warn(text, warning.category, stacklevel=3)


def _reworded(message: object) -> str:
    return f"On the receive side: {_TRANSMIT.sub('receive', str(message))}"
