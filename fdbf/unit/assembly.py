"""From a fit to the unit's `PhasedArray`: calibrations, the margin for the receive gains, and the uncertainty."""

from typing import NamedTuple

import numpy as np

from fdbf.array import MAX_GAIN_ERROR_DB, MAX_PHASE_ERROR_DEG, PhasedArray
from fdbf.physics.leakage import NEPERS_PER_DB
from fdbf.readers.ports.matching import name_ports
from fdbf.support.arraytypes import Complexes, Flags, Integers
from fdbf.unit.channels import Factors, dead_channels, find_swaps, fit_factors
from fdbf.unit.fitting import Errors
from fdbf.unit.prediction import Predictor
from fdbf.unit.probes import both_states

# How well the receive gains are taken to be known, unless the user says: from a calibration, at best from a
# simulation, and from nothing.
CALIBRATED_DB, _SIMULATED_DB, UNKNOWN_DB = 0.1, 1.0, 3.0
# A receive channel this much weaker than its calibration is taken to be faulty.
_FAULTY_DB = 3.0
# What all the receive gains may have lost together, which looks just like a weaker H.
_COMMON_DRIFT_DB = 0.2
# The random errors cover the rows above this quantile of strength. A coupling error costs pairs more, and these less.
_STRONG_ROWS = 0.75


class Channels(NamedTuple):
    """What the model's H holds of each channel besides the given calibration, 0 for a dead one, and the margin."""

    tx: Complexes
    rx: Complexes
    rx_gain_error_db: float
    # The H at the antennas that a dead receive channel's row is taken from, and how far off that is.
    expected: Complexes
    misfit: float


def is_calibrated(array: PhasedArray, side: int) -> bool:
    """Whether the user gave a side's own factors, 0 for transmit and 1 for receive."""
    calibration, states = ((array.calibration, array.states), (array.rx_calibration, array.rx_states))[side]
    return bool(np.any((calibration != 1) & (calibration != 0))) or (states is not None and not states.is_shared)


def first_channels(believed: PhasedArray, H: Complexes, stated_db: float | None, findings: list[str]) -> Channels:
    """From the user's calibrations, or else from the believed H."""
    live, factors = _compared(believed, H, believed.matrices, findings)
    tx, rx, error_db = np.ones(live[0].size, complex), np.ones(live[1].size, complex), CALIBRATED_DB
    lacking = " or ".join(
        name for side, name in enumerate(("transmit", "receive")) if not is_calibrated(believed, side)
    )
    if factors.are_known:
        tx = tx if is_calibrated(believed, 0) else factors.tx
        if is_calibrated(believed, 1) or stated_db is not None:
            is_faulty = 20 * np.log10(np.abs(factors.rx) + 1e-300) < -np.maximum(
                _FAULTY_DB + (stated_db or 0), 6 * factors.doubts_db
            )
            rx = np.where(is_faulty, np.abs(factors.rx), 1) * (
                1 if is_calibrated(believed, 1) else np.exp(1j * np.angle(factors.rx))
            )
            if is_faulty.any():
                findings.append(
                    f"Receive {_named(believed.rx_ports, is_faulty)} read far under the calibration, "
                    "which is allowed for."
                )
        else:
            rx, error_db = factors.rx, _SIMULATED_DB / 2 + max(3 * factors.doubts_db.max(), _SIMULATED_DB / 2)
    elif not is_calibrated(believed, 1):
        error_db = UNKNOWN_DB
    error_db = error_db if stated_db is None else stated_db
    if lacking:
        how = (
            "One was estimated from the believed H"
            if factors.are_known
            else "The believed H is too far off to estimate one, so beams may not point where they should"
        )
        findings.append(
            f"There is no {lacking} calibration. {how}. The antennas get a margin of {error_db:.1f} dB for the receive "
            "gains; rx_gain_error_db sets it."
        )
    scale = factors.scale if factors.are_known else np.linalg.norm(H) / np.linalg.norm(believed.matrices)
    return Channels(tx * live[0], rx * live[1], float(error_db), believed.matrices * scale, min(factors.misfit, 1.0))


def drifted_channels(
    believed: PhasedArray, H: Complexes, first: Channels, stated_db: float | None, findings: list[str]
) -> Channels:
    """From how H has moved since it was first measured.

    A row that grew may be the antenna's or its amplifier's doing. It is put down to whichever is worse for the antenna.
    """
    live, factors = _compared(believed, H, first.expected, findings)
    base = [np.where(each == 0, 1, each) for each in (first.tx, first.rx)]
    tx, rx, added_db = base[0], base[1], UNKNOWN_DB
    if factors.are_known:
        common = np.exp(np.mean(np.log(np.abs(base[1]) / np.abs(factors.rx))[live[1]]))
        tx, rx = (
            factors.tx,
            np.minimum(common * np.abs(factors.rx), np.abs(base[1])) * np.exp(1j * np.angle(factors.rx)),
        )
        rx, added_db = rx * 10 ** (-2 * factors.doubts_db / 20), _COMMON_DRIFT_DB
    else:
        findings.append(
            f"H is nothing like its first measurement, so the antennas get {added_db:g} dB more margin. "
            "Is this the same unit?"
        )
    error_db = first.rx_gain_error_db + added_db if stated_db is None else stated_db
    return Channels(
        tx * live[0], rx * live[1], float(error_db), first.expected, min(max(factors.misfit, first.misfit), 1.0)
    )


def antenna_coupling(H: Complexes, channels: Channels) -> Complexes:
    """(F, N, M) without the channels' factors. A dead channel keeps what was expected of it."""
    factors = np.outer(channels.rx, channels.tx)
    return np.where(factors == 0, channels.expected, H / np.where(factors == 0, 1, factors))


def measured_array(believed: PhasedArray, model: Predictor, errors: Errors, channels: Channels) -> PhasedArray:
    """The model's linear part, with its uncertainty as stated errors.

    Each row's error is Gaussian. The part that grows with the row is stated as the elements' random errors, and what
    the weaker rows have beyond that as a coupling error of the same reach.
    """
    margin = 10 ** (channels.rx_gain_error_db / 20)
    given = [np.where(each == 0, 1, each) for each in (believed.calibration, believed.rx_calibration)]
    calibration, H = believed.calibration * channels.tx, antenna_coupling(model.H, channels) * margin
    paths = np.abs(H * calibration).max(axis=0) ** 2
    gains = np.where(channels.rx == 0, 1, np.abs(channels.rx)) / margin
    variances = (
        paths @ (errors.tx + errors.roughness) + errors.coupling * np.sum(np.abs(believed.calibration) ** 2) / gains**2
    )
    variances = np.where(channels.rx == 0, channels.misfit * paths.sum(axis=1), variances)
    shares = variances / (paths.sum(axis=1) + 1e-300)
    strong = (paths.sum(axis=1) >= np.quantile(paths.sum(axis=1)[channels.rx != 0], _STRONG_ROWS)) & (channels.rx != 0)
    rms = min(np.sqrt(shares[strong].max() / 2), MAX_GAIN_ERROR_DB * NEPERS_PER_DB, np.radians(MAX_PHASE_ERROR_DEG))
    tails = believed.replace(H=H, calibration=calibration).leakage.tails.max(axis=0)
    beyond = np.maximum(np.sqrt(variances / 2) - rms * np.sqrt(paths.sum(axis=1)), 0)
    tx_states, rx_states = both_states(believed)
    return believed.replace(
        H=H[0] if len(H) == 1 else H,
        states=tx_states.with_response(model.tx / given[0][:, None, None]),
        rx_states=rx_states.with_response(model.rx / given[1][:, None, None]),
        calibration=calibration,
        rx_calibration=believed.rx_calibration * channels.rx / margin,
        coupling_error=tails * beyond / np.linalg.norm(calibration),
        phase_error_deg=np.degrees(rms),
        gain_error_db=rms / NEPERS_PER_DB,
    )


def _compared(
    believed: PhasedArray, H: Complexes, expected: Complexes, findings: list[str]
) -> tuple[list[Flags], Factors]:
    """Which channels of each side are alive, and their factors, at the middle frequency."""
    measured, wanted, live = H[len(H) // 2], expected[len(H) // 2], []
    sides = (
        ("Transmit", believed.tx_ports, believed.calibration),
        ("Receive", believed.rx_ports, believed.rx_calibration),
    )
    for (name, ports, calibration), dead in zip(sides, dead_channels(measured, wanted), strict=True):
        if np.any(dead & (calibration != 0)):
            unseen = (
                " Its antenna's level cannot be read, so it is taken from the believed H, with a wide margin. Raise "
                "that antenna's limit if it needs none."
            )
            findings.append(
                f"Nothing passes {name.lower()} {_named(ports, dead & (calibration != 0))}: "
                f"dead.{unseen if name == 'Receive' else ''}"
            )
        live.append(~dead & (calibration != 0))
    moves = find_swaps(*(each[np.ix_(live[1], live[0])] for each in (measured, wanted)))
    for (name, ports, _), alive, acts_as in zip(sides, live, moves, strict=True):
        if swaps := [
            f"{ports[alive][one]} acts as {ports[alive][other]}" for one, other in enumerate(acts_as) if one != other
        ]:
            findings.append(
                f"{name} channels seem to be swapped: {', '.join(swaps)}. The levels are still right, but beams will "
                "be distorted. Check the wiring."
            )
    wanted = wanted.copy()
    wanted[np.ix_(live[1], live[0])] = wanted[np.ix_(live[1], live[0])][np.ix_(moves[1], moves[0])]
    return live, fit_factors(measured, wanted, *live)


def _named(ports: Integers, chosen: Flags) -> str:
    return name_ports(ports[chosen].tolist())
