"""Small irregular tables of states, arrays that have them, and every design of such an array."""

import itertools

import numpy as np
from hypothesis import strategies as st

import fdbf
from fdbf.verifier.verdicts import verify_found
from tests.helpers import complex_normal, element_tables, random_array, si_dbm

DIRECTION = (25.0, 110.0)


def _circle(shape):
    return np.exp(2j * np.pi * np.arange(shape[-1]) / shape[-1]) * np.ones(shape)


def _chip(generator, shape):
    levels = 0.7 ** generator.permutation(shape[-2])[:, None]
    return levels * generator.permutation(_circle(shape), axis=-1) * np.exp(0.1 * complex_normal(generator, *shape))


def _with_zeros(generator, shape):
    table = complex_normal(generator, *shape)
    table[..., -1, -1] = 0
    if len(shape) == 3 and shape[0] > 1:
        table[generator.integers(shape[0])] = 0
    return table


# Each makes a response of a given shape.
KINDS = {
    "chip": _chip,
    "scattered": lambda generator, shape: complex_normal(generator, *shape) * 10 ** generator.uniform(-2, 2),
    "ideal phases": lambda generator, shape: _circle(shape) * generator.uniform(0.1, 1.5, (*shape[:-1], 1)),
    "uneven phases": lambda generator, shape: np.exp(2j * np.pi * generator.random(shape)),
    "arc": lambda generator, shape: generator.uniform(0.8, 1, shape) * np.exp(1j * generator.uniform(2, 4, shape)),
    "line": lambda generator, shape: (generator.uniform(-1, 1, shape) + 0.5j * generator.integers(2)) * (0.6 + 0.8j),
    "repeats": lambda generator, shape: generator.choice([1, -1, 1j, 1 + 1j], shape),
    "zeros": _with_zeros,
}
ERRORS = {
    "none": {},
    "coupling": {"coupling_error": 0.004},
    "random": {"phase_error_deg": 3, "gain_error_db": 0.3},
    "phase and coupling": {"phase_error_deg": 5, "coupling_error": 0.002, "risk": 0.05},
}
# Elements, gains and phases, for at most a few thousand designs.
_SIZES = [(4, 2, 3), (3, 3, 4), (4, 1, 7), (5, 2, 2), (6, 1, 3), (9, 1, 2), (5, 3, 1), (2, 5, 9), (1, 2, 3)]


def table_array(seed, kind, size=(4, 2, 3), per_element=False, errors="none", is_worn=False):
    """A worn array has a band of two matrices and a calibration with a dead port."""
    generator = np.random.default_rng([seed, 1])
    states = KINDS[kind](generator, size if per_element else size[1:])
    array = random_array(seed, size[0], 1 + seed % 4, states=states, **ERRORS[errors])
    if not is_worn:
        return array
    calibration = np.exp(0.3 * complex_normal(generator, size[0]))
    calibration[0] *= size[0] < 3
    return array.replace(H=[array.H, array.H * np.exp(0.3j * np.arange(size[0]))], calibration=calibration)


def _any_table_array(seed):
    generator = np.random.default_rng(seed)
    choices = (list(KINDS), _SIZES, [False, True], ["none", *ERRORS], [False, False, True])
    return table_array(seed, *(options[generator.integers(len(options))] for options in choices))


# One seed decides everything, which spreads few examples more evenly than a strategy for each choice does.
TABLE_ARRAYS = st.integers(0, 10**6).map(_any_table_array)


def every_table_design(array):
    """|aᴴx| / √M and the peak SI at 30 dBm. Only the allowance for random errors is taken from the verifier."""
    tables = element_tables(array).reshape(array.tx_count, -1)
    numbers = np.array(list(itertools.product(range(tables.shape[1]), repeat=array.tx_count)))
    x = tables[np.arange(array.tx_count), numbers]
    amplitudes = np.abs(x @ array.steering(*DIRECTION).conj()) / np.sqrt(array.tx_count)
    if not array.has_random_errors:
        return amplitudes, si_dbm(array, x).max(axis=1)
    request = fdbf.Request.checked(array, *DIRECTION, 0.0)
    designs = [verify_found(request, row.copy(), "given", np.inf) for row in numbers]
    return amplitudes, np.max([design.si_dbm for design in designs], axis=1)


def limit_for(peaks, safe_share):
    """A limit that about this share of the designs meet. A share under 0 is that many dB under the quietest."""
    limit = peaks.min() + safe_share - 1e-6 if safe_share < 0 else np.quantile(peaks, safe_share**3) + 1e-6
    # Under this a null is only rounding error.
    return max(float(limit), -120.0)


def solved(array, limit, **options):
    """The design, or the refusal."""
    try:
        return fdbf.solve(array, *DIRECTION, limit, **options)
    except fdbf.NoSafeDesign as refusal:
        return refusal
