import os
import subprocess
import sys

import numpy as np
import pytest

import fdbf
from fdbf.support.storage import atomic_write, read_archive, write_archive


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "table.csv"
    target.write_text("old")

    def fail_midway():
        with atomic_write(target) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_midway()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_archive_of_another_kind_or_a_newer_version_is_refused(tmp_path):
    write_archive(tmp_path / "a", "label", 2, {"note": 1}, {"x": np.arange(3)})
    assert read_archive(tmp_path / "a", "label", 2)[1]["x"].tolist() == [0, 1, 2]
    with pytest.raises(fdbf.InputError, match="not a model file"):
        read_archive(tmp_path / "a", "model", 2)
    with pytest.raises(fdbf.InputError, match="Upgrade"):
        read_archive(tmp_path / "a", "label", 1)


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written():
    # Leaving Numba only the cache location for notebooks is what a read-only install and home come to.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    code = (
        "import fdbf; from fdbf.physics.geometry import steering_vector as kernel;"
        "print(fdbf.PhasedArray([[1j]], [[0, 0]]).steering(0., 0.), kernel.stats.cache_path)"
    )
    finished = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert finished.stdout.split() == ["[1.-0.j]", "None"]
