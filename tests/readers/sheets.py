"""The panel in tests/data/sheets, and the responses that its files hold."""

from pathlib import Path

import numpy as np

import fdbf

FILES = Path(__file__).parents[1] / "data" / "sheets"
_CHANNEL = np.arange(4)[:, None, None]
_CODE = np.arange(8)
GAINS_DB = -5 + 0.4 * np.cos(_CODE + _CHANNEL) - 0.5 * _CHANNEL
PHASES_DEG = -45 * _CODE + 3 * np.sin(_CODE + _CHANNEL) + 20 * _CHANNEL
STATES = 10 ** (GAINS_DB / 20) * np.exp(1j * np.radians(PHASES_DEG))
CALIBRATION = 10 ** (0.25 * np.arange(4) / 20) * np.exp(1j * np.radians(10 * np.arange(4)))


def panel(**options):
    return fdbf.PhasedArray.load(FILES / "panel.yaml", **options)
