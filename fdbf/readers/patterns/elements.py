"""Files that describe real hardware: calibrations, limits for each antenna, and embedded element patterns."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fdbf.patterns import ElementPatterns
from fdbf.readers.coupling.selection import Coupling
from fdbf.readers.options import ArrayOptions, as_path
from fdbf.readers.patterns.far_field_files import FarField
from fdbf.readers.patterns.pattern_origin import referred_to_array
from fdbf.readers.patterns.pattern_sets import read_pattern_set
from fdbf.readers.patterns.polarisation import polarised, upright, warn_of_cuts
from fdbf.support.arraytypes import Integers, Reals


def given_patterns(
    options: ArrayOptions, coupling: Coupling, tx_positions: Reals, frequency_ghz: float | None, names: list[str]
) -> ElementPatterns | None:
    """The patterns of the transmit elements, if the options give any."""
    source = options.patterns
    if source is None or isinstance(source, ElementPatterns):
        return source
    if coupling.is_network and not names:
        names = [""] * coupling.contents.matrices.shape[1]
    files = [as_path(item) for item in source] if isinstance(source, list | tuple) else as_path(source)
    field = read_pattern_set(files, coupling.tx_ports, names, frequency_ghz)
    return _patterns_of(field, tx_positions, options.pattern_origin, options.polarisation)


def read_patterns(path: Path, tx_ports: Integers, port_count: int, origins: Reals | None) -> ElementPatterns:
    """The patterns of the transmit ports, from a file of those or of all ports.

    `origins`, (M, 2) or (M, 3) in wavelengths, is given if each pattern's phase refers to its own element.
    """
    return _patterns_of(read_pattern_set(path, tx_ports, [""] * port_count, None), origins, "element", None)


def _patterns_of(
    field: FarField, positions: Reals | None, origin: str | None, polarisation: str | None
) -> ElementPatterns:
    field = upright(field)
    values, polarisation = polarised(field, polarisation)
    patterns = ElementPatterns(field.theta_deg, field.phi_deg, values, reading=polarisation)
    warn_of_cuts(field.phi_deg)
    if positions is None:
        return patterns
    values, origin = referred_to_array(patterns, np.pad(positions, ((0, 0), (0, 3 - positions.shape[1]))), origin)
    return replace(patterns, field=values, reading=f"{polarisation}; {origin}")
