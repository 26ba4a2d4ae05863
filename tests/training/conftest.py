import numpy as np
import pytest
from hydra import compose, initialize_config_module

import fdbf
from teacher.app import plain


@pytest.fixture(scope="session")
def small_array(tmp_path_factory):
    """A description of nine transmit and nine receive elements."""
    folder = tmp_path_factory.mktemp("array")
    np.save(folder / "h.npy", fdbf.synthetic.side_by_side(3, 3, scattering_db=-15).H)
    (folder / "array.yaml").write_text("file: h.npy\ngrid: 6x3\npitch_wavelengths: 0.5\n")
    return folder / "array.yaml"


@pytest.fixture
def overrides(small_array, tmp_path):
    sizes = ["data.count=40", "data.shard_size=10", "data.p_max_dbm=[-13,-6]", "workers=1"]
    return [f"array.file='{small_array}'", f"folder='{tmp_path}'", *sizes]


@pytest.fixture
def configure(overrides):
    """The real config, for a small job."""

    def composed(name, *more):
        # The default for so few labels is 16, which takes three times as long to train on.
        more = ("model.neighbours=4",) * (name == "train") + more
        with initialize_config_module("conf", version_base="1.3"):
            return plain(compose(name, [*overrides, *more]))

    return composed
