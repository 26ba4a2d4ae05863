"""The first few hundred readings: raise the power from a safe start, and try the receiver and the chips."""

from typing import NamedTuple

import numpy as np

from fdbf.support.arraytypes import Complexes, Integers
from fdbf.support.input_errors import InputError
from fdbf.unit.power import Guard
from fdbf.unit.prediction import Predictor
from fdbf.unit.probes import Probes, nearest_side, random_probes, random_side, responses, strongest_gain
from fdbf.unit.session import WIDEST_SPACING, Session

_RAMP_PROBES, _MOST_RAMPS = 32, 8
# The power is raised again if the last step was this large, since noise may have held it back.
_LARGE_STEP_DB = 3.0
_MOST_DOUBT = 4.0
_LADDER_DB, _LADDER_REPEATS = np.array([0.0, -5, -10, -15, -20, -30]), 8
_MOST_COMPRESSION_DB = 0.4
_LEAST_SIGNAL_TO_NOISE_DB = 10.0
# References are close enough that the wander between them leaves this many radians.
_WANDER_LEFT = 0.004
# What a meter's jitter commonly leaves of the error.
METER_ERROR_DB = -35.0
_CANDIDATES, _MOST_SWEPT = 12, 64
# A chip that is further than this from its table, in RMS, gets the sweep's shape as its start.
_FAR_FROM_BELIEF = 0.25
_NOISIEST_SWEEP = 0.05


class Receiver(NamedTuple):
    """The variance of a reading's noise in mW, and how far the strongest safe reference was compressed, if it was."""

    noise_mw: float
    compression_db: float


def raise_power(
    session: Session, guard: Guard, generator: np.random.Generator, start: Predictor
) -> tuple[Probes, Complexes]:
    """Read random probes at rising powers, fit one factor to `start`, and choose the reference. Returns the last."""
    for ramp in range(_MOST_RAMPS):
        probes = Probes.joined(
            *(random_probes(generator, start.tx, start.rx, _RAMP_PROBES, any_gain=each) for each in (False, True))
        )
        probes = probes.at(guard.powers(probes, are_random=ramp > 0).min())
        readings = session.take(probes, "Raising the power", relative=False)
        if not readings.any():
            raise InputError(
                "Every reading is 0. Check that the source is on, and that read returns the receiver's values."
            )
        predicted = np.abs(start.readings(probes)) if session.is_meter else start.readings(probes)
        factors = np.sum(predicted.conj() * readings, axis=0) / (np.sum(np.abs(predicted) ** 2, axis=0) + 1e-300)
        model = start._replace(H=start.H * factors[:, None, None], strengths=start.strengths.copy())
        model.strengths[:, 0] *= factors
        # If any gains read more than they should beside the strongest, then the strongest are other codes.
        heard, told = (
            np.mean(np.abs(each.reshape(2, -1)) ** 2, axis=1) + 1e-300 for each in (readings, start.readings(probes))
        )
        excess = heard[1] / heard[0] * told[0] / told[1]
        rows = np.s_[_RAMP_PROBES:] if heard[1] > 2 * heard[0] else np.s_[:_RAMP_PROBES]
        guard.learn(model, session.is_meter, probes[rows], readings[rows], float(np.clip(excess, 1, _MOST_DOUBT)))
        if guard.powers(probes).min() < probes.p_tx_dbm[0] + _LARGE_STEP_DB:
            break
    session.reference = guard.powered(probes[np.abs(readings).min(axis=1).argmax()])
    return probes, readings


def strong_reference(model: Predictor, generator: np.random.Generator) -> Probes:
    """A pair that reads high for what it puts on the worst antenna: the receive beam is matched to what arrives."""
    sent = random_side(generator, model.tx, _RAMP_PROBES, any_gain=False)
    waves = responses(model.tx, *sent) @ model.H.swapaxes(1, 2)
    probes = Probes.of(sent, nearest_side(model.rx, waves[len(waves) // 2].conj()))
    return probes[
        np.argmax(np.abs(model.readings(probes.at(-100))).min(axis=1) / (np.abs(waves).max(axis=(0, 2)) + 1e-300))
    ]


def try_receiver(session: Session, guard: Guard) -> Receiver:
    """Read the reference at several powers. Compression lowers the guard's ceiling, and wander the spacing."""
    assert session.reference is not None
    powers = np.repeat(guard.powers(session.reference)[0] + _LADDER_DB, _LADDER_REPEATS)
    readings = session.take(
        session.reference[np.zeros(powers.size, int)].at(powers), "Trying the receiver", relative=False
    )
    waves = readings[:, np.abs(readings).mean(axis=0).argmin()].reshape(-1, _LADDER_REPEATS)
    means, variances = np.abs(waves).mean(axis=1), np.abs(waves).var(axis=1, ddof=1)
    noise_mw, steady = 2 * variances[-2:].mean(), means**2 > 10 ** (_LEAST_SIGNAL_TO_NOISE_DB / 10) * 2 * variances
    if not session.is_meter:
        noise_mw = np.mean(np.abs(np.diff(waves[-3:])) ** 2) / 2
    gains_db = 20 * np.log10(means + 1e-150) - _LADDER_DB
    if means[0] ** 2 < 10 ** (_LEAST_SIGNAL_TO_NOISE_DB / 10) * noise_mw or means[0] < 1.1 * means[-1]:
        raise InputError(
            f"The receiver is too noisy, or does not hear the unit. At {powers[0]:g} dBm, the most that is known to be "
            f"safe, it reads {20 * np.log10(means[0] + 1e-150):.0f} dBm, and "
            f"{20 * np.log10(means[-1] + 1e-150):.0f} dBm "
            "with 30 dB less. Check that read sets p_tx_dbm and the codes, narrow the bandwidth, or average."
        )
    doubts_db = 8.7 * np.sqrt(np.maximum(variances, noise_mw / 2) / _LADDER_REPEATS) / (means + 1e-150)
    lows_db = np.where(steady, gains_db - 3 * doubts_db, -np.inf)
    lost_db = np.maximum.accumulate(lows_db[::-1])[::-1] - gains_db - 3 * doubts_db
    if lost_db[0] > _MOST_COMPRESSION_DB:
        linear = np.flatnonzero(lost_db <= _MOST_COMPRESSION_DB)[0]
        guard.ceiling_dbm = float(powers[linear * _LADDER_REPEATS])
    if not session.is_meter:
        steps = np.angle(waves[:2, 1:] * waves[:2, :-1].conj()) ** 2 - 2 * noise_mw / means[:2, None] ** 2
        session.spacing = int(np.clip(6 * _WANDER_LEFT**2 / max(steps.mean(), 1e-12), 4, WIDEST_SPACING))
    session.reference, guard.noise_mw = guard.powered(session.reference), float(noise_mw)
    return Receiver(float(noise_mw), float(lost_db[0]) if lost_db[0] > _MOST_COMPRESSION_DB else 0.0)


def try_chips(session: Session, guard: Guard, generator: np.random.Generator) -> tuple[list[Complexes], list[str]]:
    """Step all of a side's elements through the codes together. Returns the tables to start from, and findings."""
    sides = [guard.model.tx, guard.model.rx]

    def take(own: list[tuple[Integers, Integers]], heard: list[tuple[Integers, Integers]]) -> list[Complexes]:
        parts = [Probes.of(own[0], heard[0]), Probes.of(heard[1], own[1])]
        # The transmit side's sweep is a steered beam, which may be the worst that there is.
        parts = [part.at(guard.powers(part, are_random=bool(which)).min()) for which, part in enumerate(parts)]
        readings = session.take(Probes.joined(*parts), "Trying the chips")
        return np.split(readings[:, readings.shape[1] // 2], [len(parts[0])])

    # Half a turn on some elements is the second choice, for when the plain sum happens to be a null.
    halves = [
        generator.integers(2, size=(_CANDIDATES, len(each))) * (np.arange(_CANDIDATES)[:, None] % 3 == 2)
        for each in sides
    ]
    bases = [
        (np.full_like(half, strongest_gain(each)), half * (each.shape[2] // 2))
        for half, each in zip(halves, sides, strict=True)
    ]
    others = [random_side(generator, tables, _CANDIDATES, any_gain=False) for tables in sides[::-1]]
    best = [
        int(np.argmax(np.abs(each) / (1 + 4 * half.any(axis=1))))
        for each, half in zip(take(bases, others), halves, strict=True)
    ]
    swept = [
        [np.unique(np.linspace(0, count - 1, min(count, _MOST_SWEPT)).round()).astype(int) for count in each.shape[1:]]
        for each in sides
    ]
    sweeps = []
    for tables, (_, offsets), row, (gains, codes) in zip(sides, bases, best, swept, strict=True):
        gain_codes = np.append(gains, np.full(codes.size, strongest_gain(tables)))
        turned = (np.append(0 * gains, codes)[:, None] + offsets[row]) % tables.shape[2]
        sweeps.append((np.repeat(gain_codes[:, None], len(tables), axis=1), turned))
    readings = take(
        sweeps, [(gain_codes[row], codes[row]) for (gain_codes, codes), row in zip(others, best, strict=True)]
    )
    findings: list[str] = []
    for which, name in enumerate(("transmit", "receive")):
        by_gain, by_phase = np.split(readings[which], [swept[which][0].size])
        # Noise must not pass for a chip's own shape.
        noise_shares = [2 * guard.noise_mw / (np.mean(np.abs(each) ** 2) + 1e-300) for each in (by_gain, by_phase)]
        if noise_shares[0] < _NOISIEST_SWEEP:
            sides[which] = _with_gains(
                sides[which], swept[which][0], by_gain, session.is_meter, noise_shares[0], name, findings
            )
        if not session.is_meter:
            is_plain = not halves[which][best[which]].any() and noise_shares[1] < _NOISIEST_SWEEP / 3
            sides[which] = _with_phases(sides[which], swept[which][1], by_phase, is_plain, name, findings)
    return sides, findings


def _with_gains(
    tables: Complexes,
    codes: Integers,
    read: Complexes,
    is_meter: bool,
    noise_share: float,
    side: str,
    findings: list[str],
) -> Complexes:
    believed = _shape_of(tables[:, :, 0])
    believed = np.abs(believed) if is_meter else believed
    if _misfit(believed[codes], read) ** 2 < (_FAR_FROM_BELIEF / 2) ** 2 + noise_share:
        return tables
    found = (
        _interpolated(codes, read / read[np.abs(read).argmax()], believed.size) * believed[np.abs(believed).argmax()]
    )
    findings.append(
        f"The {side} gain codes do not step as believed: code {np.abs(found).argmax()} is the strongest, and they "
        f"span {np.ptp(20 * np.log10(np.abs(found) + 1e-5)):.0f} dB. The measured steps are used."
    )
    return np.asarray(tables[:, [strongest_gain(tables)]] * (found / believed[strongest_gain(tables)])[:, None])


def _with_phases(
    tables: Complexes, codes: Integers, read: Complexes, is_plain: bool, side: str, findings: list[str]
) -> Complexes:
    believed = _shape_of(tables[:, strongest_gain(tables)])
    if _misfit(believed[codes].conj(), read) < 0.7 * _misfit(believed[codes], read) - 0.05:
        findings.append(reversed_sign(side))
        tables, believed = (
            with_reversed_phases(tables),
            _shape_of(with_reversed_phases(tables)[:, strongest_gain(tables)]),
        )
    if not is_plain or _misfit(believed[codes], read) < _FAR_FROM_BELIEF:
        return tables
    findings.append(f"The {side} phase codes are far from their believed phases. The measured ones are used.")
    ratios = read / believed[codes]
    ratios *= np.exp(-1j * np.angle(ratios[0])) / np.sqrt(np.mean(np.abs(ratios) ** 2))
    return np.asarray(tables * _interpolated(codes, ratios, believed.size))


def reversed_sign(side: str) -> str:
    """The finding."""
    return (
        f"The {side} phase sign is reversed: a larger code turns the phase the other way than believed. "
        "The measured sign is used."
    )


def with_reversed_phases(tables: Complexes) -> Complexes:
    """Each element keeps the phase of its first code, and its others turn the other way."""
    return np.asarray(tables.conj() * np.exp(2j * np.angle(tables[:, strongest_gain(tables), :1, None])))


def _shape_of(rows: Complexes) -> Complexes:
    """What the elements' rows have in common, whatever their own factors."""
    turned = rows * np.exp(-1j * np.angle(rows[:, [np.abs(rows).sum(axis=0).argmax()]]))
    return np.asarray(turned.mean(axis=0))


def _misfit(believed: Complexes, read: Complexes) -> float:
    """The relative RMS that is left after the best common factor."""
    agreement = np.abs(np.vdot(believed, read)) / (np.linalg.norm(believed) * np.linalg.norm(read) + 1e-300)
    return float(np.sqrt(max(1 - agreement**2, 0)))


def _interpolated(codes: Integers, values: Complexes, count: int) -> Complexes:
    moduli, phases = (
        np.interp(np.arange(count), codes, each) for each in (np.abs(values), np.unwrap(np.angle(values)))
    )
    return np.asarray(moduli * np.exp(1j * phases))
