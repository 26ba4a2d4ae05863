"""From a fit to the unit's `PhasedArray`: calibrations, the margin for the receive gains, and the uncertainty.

1. The model's H is each antenna's coupling times its channel's factor. Compare it with the believed H, or at a refresh
   with the first measurement, to find those factors and any dead or swapped channels (`channels.py`).
2. Divide the factors out, which leaves the coupling at the antennas.
3. A receive channel with less gain than was thought hides a higher level at its antenna. So raise H by a margin, and
   lower the receive calibration by the same. That changes no pair's level.
4. A loss before the instrument looks just like a weaker H. So if all of H has fallen, that is taken for a loss.
5. State what the fit leaves unknown as the array's errors, for which the verifier leaves its own margin.
"""

from typing import NamedTuple

import numpy as np

from fdbf.array import MAX_GAIN_ERROR_DB, MAX_PHASE_ERROR_DEG, PhasedArray
from fdbf.physics.leakage import NEPERS_PER_DB
from fdbf.readers.ports.matching import name_ports
from fdbf.support.arraytypes import Complexes, Flags, Integers
from fdbf.unit.channels import Factors, dead_channels, find_swaps, fit_factors, without_echoes
from fdbf.unit.fitting import Errors
from fdbf.unit.power import FAR_UNDER_DB
from fdbf.unit.prediction import Predictor
from fdbf.unit.probes import RX, TX, both_states

# How well the receive gains are taken to be known, unless the user says: from a calibration, at best from a
# simulation, and from nothing.
CALIBRATED_DB = 0.1
_SIMULATED_DB = 1.0
UNKNOWN_DB = 3.0
# A receive channel this much weaker than its calibration is taken to be faulty.
_FAULTY_DB = 3.0
# What all the receive gains may have lost together, which looks just like a weaker H.
_COMMON_DRIFT_DB = 0.2
# The random errors cover the rows above this quantile of strength. A coupling error costs pairs more, and these less.
_STRONG_ROWS = 0.75
# Since a measurement, all of H has fallen if it did so by this much, and by this many times what the channels'
# own changes would give by chance.
_LEAST_FALL_DB = 0.15
_FALL_SIGMAS = 3.0
# A weak transmit channel stays in the model if its entries have this many times the power of their error.
_MEASURABLE = 10.0


class Channels(NamedTuple):
    """What the model's H holds of each channel besides the given calibration, 0 for a dead one, and the margin."""

    tx: Complexes
    rx: Complexes
    rx_gain_error_db: float
    # The H at the antennas that a dead receive channel's row is taken from, and how far off that is.
    expected: Complexes
    misfit: float


class Comparison(NamedTuple):
    """A fitted H against the expected one: for each side which channels are alive, and all their factors."""

    live: list[Flags]
    factors: Factors


def is_calibrated(array: PhasedArray, side: int) -> bool:
    """Whether the user gave a side's own factors, 0 for transmit and 1 for receive."""
    calibration = array.calibration if side == TX else array.rx_calibration
    states = array.states if side == TX else array.rx_states
    # A calibration of only 0s and 1s says no more than which elements are dead.
    has_factors = bool(np.any((calibration != 1) & (calibration != 0)))
    has_own_tables = states is not None and not states.is_shared
    return has_factors or has_own_tables


def unstated_loss_db(H: Complexes, expected: Complexes, comparison: Comparison, first: Channels | None) -> float:
    """How far all of H is under the belief, or under the `first` measurement. It is 0 unless that is clear.

    A filter or a cable loses more at some frequencies, and the one that lost most counts.
    """
    live, factors = comparison
    if factors.are_known:
        expected = expected * np.outer(factors.rx, factors.tx)
    elif first:
        expected = expected * np.outer(first.rx, first.tx)
    entries = np.s_[:, np.outer(live[RX], live[TX])]
    expected_powers = np.sum(np.abs(expected[entries]) ** 2, axis=1)
    powers = np.sum(np.abs(H[entries]) ** 2, axis=1)
    falls_db = 10 * np.log10(expected_powers / powers)
    worst_fall_db = falls_db.max()
    # The factors were fitted at the middle frequency.
    dip_db = worst_fall_db - falls_db[len(H) // 2]

    least_db = FAR_UNDER_DB
    if not factors.are_known:
        fall_db = worst_fall_db
    elif first is None:
        fall_db = dip_db - 20 * np.log10(np.abs(factors.scale))
    else:
        common_fall_db, chance_db = _common_fall_db(comparison, first)
        fall_db = dip_db + common_fall_db
        least_db = _LEAST_FALL_DB + _FALL_SIGMAS * chance_db
    return float(fall_db) if fall_db > least_db else 0.0


def _common_fall_db(comparison: Comparison, first: Channels) -> tuple[float, float]:
    """How far the typical entry of H has fallen, and the RMS that the channels' own changes give that."""
    live, factors = comparison
    fall_db = -20 * np.log10(np.abs(factors.scale))
    variance = 0.0
    for now, before, is_live in ((factors.tx, first.tx, live[TX]), (factors.rx, first.rx, live[RX])):
        changes_db = 20 * np.log10(np.abs(now / _dead_as_one(before))[is_live] + 1e-300)
        # One channel that failed must not move the mean, so each is held to within a few deviations of the median.
        middle_db = np.median(changes_db)
        reach_db = 4 * np.median(np.abs(changes_db - middle_db))
        changes_db = np.clip(changes_db, middle_db - reach_db, middle_db + reach_db)
        fall_db -= changes_db.mean()
        variance += changes_db.var() / max(changes_db.size - 1, 1)
    return float(fall_db), float(np.sqrt(variance))


def first_channels(
    believed: PhasedArray, H: Complexes, comparison: Comparison, stated_db: float | None, findings: list[str]
) -> Channels:
    """From the user's calibrations, or else from the believed H. `stated_db` is the user's `rx_gain_error_db`."""
    live, factors = comparison
    tx = np.ones(believed.tx_count, complex)
    if factors.are_known and not is_calibrated(believed, TX):
        tx = factors.tx
    elif factors.are_known:
        # A port that was marked dead has no calibration of its own.
        tx = np.where(believed.calibration == 0, factors.tx, 1)
    rx, margin_db = _first_rx_factors(believed, factors, stated_db, findings)
    if stated_db is not None:
        margin_db = stated_db

    lacking = [name for side, name in ((TX, "transmit"), (RX, "receive")) if not is_calibrated(believed, side)]
    if lacking:
        if factors.are_known:
            how = "One was estimated from the believed H"
        else:
            how = "The believed H is too far off to estimate one, so beams may not point where they should"
        findings.append(
            f"There is no {' or '.join(lacking)} calibration. {how}. The antennas get a margin of {margin_db:.1f} dB "
            "for the receive gains; rx_gain_error_db sets it."
        )
    scale = factors.scale if factors.are_known else np.linalg.norm(H) / np.linalg.norm(believed.matrices)
    return Channels(
        tx=np.where(live[TX], tx, 0),
        rx=np.where(live[RX], rx, 0),
        rx_gain_error_db=float(margin_db),
        expected=believed.matrices * scale,
        misfit=min(factors.misfit, 1.0),
    )


def _first_rx_factors(
    believed: PhasedArray, factors: Factors, stated_db: float | None, findings: list[str]
) -> tuple[Complexes, float]:
    """Each receive channel's factor, and the margin that they need if the user states none."""
    has_calibration = is_calibrated(believed, RX)
    if not factors.are_known:
        return np.ones(believed.rx_count, complex), CALIBRATED_DB if has_calibration else UNKNOWN_DB
    if not has_calibration and stated_db is None:
        estimate_db = max(3 * factors.error_rms_db.max(), _SIMULATED_DB / 2)
        return factors.rx, _SIMULATED_DB / 2 + estimate_db

    # The user has vouched for the gains, so only one that is far too low is changed.
    gains_db = 20 * np.log10(np.abs(factors.rx) + 1e-300)
    is_faulty = gains_db < -np.maximum(_FAULTY_DB + (stated_db or 0), 6 * factors.error_rms_db)
    if is_faulty.any():
        findings.append(
            f"Receive {_named(believed.rx_ports, is_faulty)} read far under the calibration, which is allowed for."
        )
    rx = np.where(is_faulty, np.abs(factors.rx), 1)
    rx = np.where(believed.rx_calibration == 0, factors.rx / np.maximum(np.abs(factors.rx), 1), rx)
    if not has_calibration:
        rx = rx * np.exp(1j * np.angle(factors.rx))
    return rx, CALIBRATED_DB


def drifted_channels(
    comparison: Comparison, first: Channels, last_margin_db: float, stated_db: float | None, findings: list[str]
) -> Channels:
    """From how H has moved since it was first measured.

    A row that grew may be the antenna's or its amplifier's doing. It is put down to whichever is worse for the antenna.
    The margin is never less than the last measurement's, unless the user states a new one.
    """
    live, factors = comparison
    first_rx = _dead_as_one(first.rx)
    if factors.are_known:
        # The factors are known only relative to each other, so on average the gains are taken to be as they were.
        common = np.exp(np.mean(np.log(np.abs(first_rx) / np.abs(factors.rx))[live[RX]]))
        gains = np.minimum(common * np.abs(factors.rx), np.abs(first_rx))
        tx = factors.tx
        rx = gains * np.exp(1j * np.angle(factors.rx)) * 10 ** (-2 * factors.error_rms_db / 20)
        added_db = max(_COMMON_DRIFT_DB, _common_fall_db(comparison, first)[0])
    else:
        tx = _dead_as_one(first.tx)
        rx = first_rx
        added_db = UNKNOWN_DB
        findings.append(
            f"H is nothing like its first measurement, so the antennas get {added_db:g} dB more margin. "
            "Is this the same unit?"
        )
    margin_db = max(first.rx_gain_error_db + added_db, last_margin_db) if stated_db is None else stated_db
    return Channels(
        tx=np.where(live[TX], tx, 0),
        rx=np.where(live[RX], rx, 0),
        rx_gain_error_db=float(margin_db),
        expected=first.expected,
        misfit=min(max(factors.misfit, first.misfit), 1.0),
    )


def antenna_coupling(H: Complexes, channels: Channels) -> Complexes:
    """(F, N, M) without the channels' factors. A dead channel keeps what was expected of it."""
    factors = np.outer(channels.rx, channels.tx)
    return np.where(factors == 0, channels.expected, H / _dead_as_one(factors))


def measured_array(
    believed: PhasedArray, model: Predictor, errors: Errors, channels: Channels, p_tx_dbm: float
) -> PhasedArray:
    """The model's linear part at one transmit power, with its uncertainty as stated errors.

    Each row's error is Gaussian. The part that grows with the row is stated as the elements' random errors, and what
    the weaker rows have beyond that as a coupling error of the same reach.
    """
    margin = 10 ** (channels.rx_gain_error_db / 20)
    calibration = _dead_as_one(believed.calibration) * channels.tx
    H = antenna_coupling(model.H, channels) * margin
    is_live = channels.rx != 0

    # The variance of the error at each antenna.
    path_powers = np.abs(H * calibration).max(axis=0) ** 2
    row_powers = path_powers.sum(axis=1)
    rx_gains = np.abs(_dead_as_one(channels.rx)) / margin
    from_tables = path_powers @ (errors.tx + errors.roughness)
    from_H = errors.coupling * np.sum(np.abs(_dead_as_one(believed.calibration)[channels.tx != 0]) ** 2) / rx_gains**2
    variances = np.where(is_live, from_tables + from_H, channels.misfit * row_powers)

    # The elements' errors, in radians and in nepers alike, that cover every strong row.
    is_strong = is_live & (row_powers >= np.quantile(row_powers[is_live], _STRONG_ROWS))
    relative_variances = variances / (row_powers + 1e-300)
    most_rms = min(MAX_GAIN_ERROR_DB * NEPERS_PER_DB, np.radians(MAX_PHASE_ERROR_DEG))
    rms = min(np.sqrt(relative_variances[is_strong].max() / 2), most_rms)

    # What those leave uncovered in each row, and the multiple of an RMS that the verifier allows for.
    uncovered_rms = np.maximum(np.sqrt(variances / 2) - rms * np.sqrt(row_powers), 0)
    tails = believed.replace(H=H, calibration=calibration).leakage.tails.max(axis=0)

    tx_states, rx_states = both_states(believed)
    return believed.replace(
        H=H[0] if len(H) == 1 else H,
        states=tx_states.with_response(model.tx_at(p_tx_dbm) / _dead_as_one(believed.calibration)[:, None, None]),
        rx_states=rx_states.with_response(model.rx / _dead_as_one(believed.rx_calibration)[:, None, None]),
        calibration=calibration,
        rx_calibration=_dead_as_one(believed.rx_calibration) * channels.rx / margin,
        coupling_error=tails * uncovered_rms / np.linalg.norm(calibration),
        phase_error_deg=np.degrees(rms),
        gain_error_db=rms / NEPERS_PER_DB,
    )


def compared(
    believed: PhasedArray, H: Complexes, first: Channels | None, entry_variance: float, findings: list[str]
) -> Comparison:
    """H against the belief, or against the `first` measurement, at the middle frequency."""
    expected = first.expected if first else believed.matrices
    middle = len(H) // 2
    measured = H[middle]
    wanted = expected[middle].copy()
    names = ("Transmit", "Receive")
    ports = (believed.tx_ports, believed.rx_ports)
    said_alive = (believed.calibration != 0, believed.rx_calibration != 0)

    weak_tx, dead_rx = dead_channels(measured, wanted)
    # However weak a transmit channel is, what it is seen to send counts against a deep limit.
    is_measurable = np.mean(np.abs(measured) ** 2, axis=0) > _MEASURABLE * entry_variance
    dead = (weak_tx & ~is_measurable, dead_rx)
    live = [~dead[TX], ~dead[RX]]
    if np.any(barely := weak_tx & is_measurable & said_alive[TX]):
        findings.append(f"Next to nothing passes transmit {_named(ports[TX], barely)}: all but dead.")
    for side in (TX, RX):
        if np.any(working := live[side] & ~said_alive[side]):
            findings.append(
                f"{names[side]} {_named(ports[side], working)}: marked dead in the calibration, but it works. It stays "
                "in the model. Correct the calibration."
            )
        newly_dead = dead[side] & said_alive[side]
        if not newly_dead.any():
            continue
        finding = f"Nothing passes {names[side].lower()} {_named(ports[side], newly_dead)}: dead."
        if side == RX:
            finding += (
                " Its antenna's level cannot be read, so it is taken from the believed H, with a wide margin. Raise "
                "that antenna's limit if it needs none."
            )
        findings.append(finding)

    live_entries = np.ix_(live[RX], live[TX])
    acts_as = find_swaps(measured[live_entries], wanted[live_entries])
    for side in (TX, RX):
        live_ports = ports[side][live[side]]
        swaps = [
            f"{port} acts as {other}"
            for port, other in zip(live_ports, live_ports[acts_as[side]], strict=True)
            if port != other
        ]
        if swaps:
            findings.append(
                f"{names[side]} channels seem to be swapped: {', '.join(swaps)}. The levels are still right, but beams "
                "will be distorted. Check the wiring."
            )
    wanted[live_entries] = wanted[live_entries][np.ix_(acts_as[RX], acts_as[TX])]
    if first:
        measured = without_echoes(measured, wanted, *live)
    return Comparison(live=live, factors=fit_factors(measured, wanted, *live))


def _dead_as_one(factors: Complexes) -> Complexes:
    """Factors that can be divided by."""
    return np.where(factors == 0, 1, factors)


def _named(ports: Integers, chosen: Flags) -> str:
    return name_ports(ports[chosen].tolist())
