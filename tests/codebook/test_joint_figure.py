"""The picture of two codebooks."""

import numpy as np
import pytest

from fdbf.baselines import conjugate
from fdbf.codebook import JointCodebook
from fdbf.plots import joint_figure, save_figure
from fdbf.synthetic import side_by_side
from fdbf.verifier.verdicts import verify, verify_pairs

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("tx_count", "rx_count", "limit"), [(1, 1, 40), (5, 3, -15)])
def test_the_figure_shows_the_verified_pairs_and_gains(tmp_path, tx_count, rx_count, limit):
    array, rng = side_by_side(3, 2), np.random.default_rng(0)
    plain = [
        [conjugate(side, *rng.uniform(0, [50, 360]), 40) for _ in range(count)]
        for side, count in ((array, tx_count), (array.receive_side, rx_count))
    ]
    tx, rx = ([verify(beam.request, (beam.codes + rng.integers(0, 3, 6)) % 16) for beam in side] for side in plain)
    books = JointCodebook(tx, rx, verify_pairs(tx, rx, limit))
    figure = joint_figure(books)
    save_figure(figure, tmp_path / f"joint{tx_count}.png")

    before, after = (axis.images[0] for axis in figure.axes if axis.images)
    np.testing.assert_array_equal(before.get_array(), verify_pairs(*plain, limit).si_dbm)
    np.testing.assert_array_equal(after.get_array(), books.combined_si_dbm)
    assert before.norm is after.norm
    assert f"{limit} limit" in [label.get_text() for label in after.colorbar.ax.get_yticklabels()]
    assert len(after.axes.collections[0].get_offsets()) == np.sum(books.combined_si_dbm > limit)
    assert ("OVER THE LIMIT" in figure.get_suptitle()) == (limit < 0)
    titled = {axis.get_title(): axis for axis in figure.axes}
    for name, beams, references in zip(("Transmit", "Receive"), (tx, rx), plain, strict=True):
        gains = np.array([[beam.gain_db for beam in side] for side in (references, beams)])
        np.testing.assert_array_equal([line.get_ydata() for line in titled[f"{name} gain"].lines], gains)
        np.testing.assert_allclose(titled[f"{name} coverage"].collections[0].get_array(), gains[1] - gains[0])
