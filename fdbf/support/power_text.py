"""A transmit power as text, for summaries and pictures."""

from decimal import ROUND_FLOOR, Decimal


def describe_power(p_tx_dbm: float, places: int = 4) -> str:
    """The number of dBm, rounded down, since any more may be over the limit. Back-off's powers have 4 places."""
    rounded = Decimal(str(p_tx_dbm)).quantize(Decimal(1).scaleb(-places), ROUND_FLOOR)
    return f"{rounded.normalize() + 0:f}"
