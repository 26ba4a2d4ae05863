"""Keep the best children of a level, without sorting them."""

import numpy as np

from fdbf.search.beam import Children
from fdbf.search.lanes import LANES, bit_count, lanes_below, load, splat, store
from fdbf.support.arraytypes import single
from fdbf.support.compiled import inlined

# Scores this close, relatively, are equal in float32.
_TIE = 1e-6
# Row b lists the set bits of b, which turns a comparison into a list of survivors without a branch.
_SET_LANES = np.array([sorted(range(LANES), key=lambda lane: ~b >> lane & 1) for b in range(2**LANES)], np.float32)


@inlined
def select(children: Children, count: int, width: int, least: float, spread: float) -> tuple[int, float]:
    """List nearly `width` of the best children, by bisecting a threshold that starts from the last level's."""
    scores, too_few, too_many = children.scores, single(0), single(np.inf)
    for _ in range(24 if count * LANES > width else 0):
        threshold, below = splat(least + spread), 0
        for node in range(count):
            below += bit_count(lanes_below(load(scores, node * LANES), threshold))
        if below > width:
            too_many = spread
        else:
            too_few = spread
            if 8 * (below + 1) >= 7 * width:
                break
        spread = single(min((too_few + too_many) / 2, 1.5 * spread) if too_few else 0.7 * spread)
    threshold, kept = splat(least + max(too_few if too_few else too_many, _TIE * abs(least))), 0
    for node in range(count):
        bits = lanes_below(load(scores, node * LANES), threshold)
        store(children.survivors, kept, load(_SET_LANES, bits * LANES) + splat(node * LANES))
        kept += bit_count(bits)
    return min(kept, width), spread
