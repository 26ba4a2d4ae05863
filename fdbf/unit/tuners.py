"""The beams while they are tuned: a first design, what was read of them, and which to move next."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fdbf.codebook.joint import loss_db
from fdbf.design import Design
from fdbf.errors import NoSafeDesign
from fdbf.joint.sides import Joint
from fdbf.problem.normalised import Problem
from fdbf.request import Request
from fdbf.support.arraytypes import Complexes, Flags, Integers, Reals
from fdbf.support.threads import map_on_threads
from fdbf.unit.beams import BeamReader
from fdbf.unit.mending import mended
from fdbf.unit.probes import Probes
from fdbf.unit.session import Progress
from fdbf.unit.tuned import TunedCodebook, closest_books, closest_design, tuned_codebook
from fdbf.verifier.both_sides import paired_requests
from fdbf.verifier.verdicts import verify_found

Directions = Iterable[tuple[float, float]]

# Beams aim this many times the RMS of the model's error under the limit, but at no less than this share of it.
_CAUTION, _LEAST_AIM = 1.7, 0.55
# Before any reading, a beam is moved only for this share of the error, since most errors will fall the harmless way.
_FIRST_DOUBT = 0.55
# Every dB of room in the first design saves readings. It may cost this much gain a side.
_PRICE_OF_ROOM_DB, _LEAST_ROOM_DB = 0.1, 0.5


class _Tuner:
    """The beams so far, as state numbers, and their waves: (F, rows, transmit beams), in units of their limits.

    A row is a receive beam or an antenna. `offsets` is what was last read of each wave, less what the model said.
    """

    numbers: list[Integers]
    offsets: Complexes
    waves: Complexes
    rooms: Reals

    def __init__(
        self, reader: BeamReader, request: Request, sent: Directions, on_progress: Progress, settings: dict[str, Any]
    ) -> None:
        self.reader, self.unit, self._on_progress, self._settings = reader, reader.unit, on_progress, settings
        self.requests = [
            Request.checked(self.unit.array, *angles, request.p_max_dbm, None, request.p_tx_dbm) for angles in sent
        ]
        self._generator = np.random.default_rng([settings["seed"], 3])

    @property
    def over(self) -> Flags:
        """(rows, transmit beams), which readings are over their limit once they have room for their noise."""
        return np.asarray(np.any(np.abs(self.waves) + self.rooms > 1, axis=0))

    def beams(self, requests: list[Request], side: int = 0) -> list[Design]:
        return [
            verify_found(request, numbers.astype(np.int64), "solver", np.inf)
            for request, numbers in zip(requests, self.numbers[side], strict=True)
        ]

    def aims(self, doubts: Reals, rooms: Reals | float, caution: float) -> Callable[[float], Reals]:
        return lambda unknown: np.maximum(
            1 - rooms - caution * _CAUTION * unknown * doubts, _LEAST_AIM * np.maximum(1 - rooms, 0.1)
        ).ravel()


class PairTuner(_Tuner):
    """Both sides, by the readings of their pairs."""

    def __init__(
        self,
        reader: BeamReader,
        request: Request,
        sent: Directions,
        on_progress: Progress,
        settings: dict[str, Any],
        heard: Directions,
        limit_dbm: float,
    ) -> None:
        super().__init__(reader, request, sent, on_progress, settings)
        array, self._limit_dbm, self._limit = self.unit.array, limit_dbm, 10 ** (limit_dbm / 20)
        self._rx_requests = paired_requests(array, sent, heard, request.p_max_dbm, request.bits, request.p_tx_dbm)[1]
        self._sides = Joint.of(self.requests, self._rx_requests, limit_dbm, None).sides
        self._design(list(sent), list(heard))
        shape = (len(array.matrices), len(self._rx_requests), len(self.requests))
        self.offsets, self.waves, self.rooms = np.zeros(shape, complex), np.zeros(shape, complex), np.zeros(shape)
        self._is_read, self._mends = np.zeros(shape[1:], bool), [np.zeros(len(each)) for each in self.numbers]
        self._has_phase = np.zeros(shape[1:], bool)
        # The design knew nothing of the fixed path and of compression, which the model can foresee.
        for _ in range(3):
            aims = self.aims(self._doubts(), 0.0, 1.0)(_FIRST_DOUBT).reshape(shape)
            self._mend(np.any(np.abs(self._expected()) > aims, axis=0), 1.0, is_first=True)
        if not (books := self._books()).tx_is_safe:
            raise NoSafeDesign(min(books.tx_beams, key=lambda beam: beam.margin_db))

    def read(self) -> TunedCodebook:
        """Read the pairs that have changed."""
        wanted = np.argwhere(~self._is_read)
        readings, room = self.reader.pairs(self.beams(self.requests), self.numbers[1], wanted, self._limit_dbm)
        cells, told = np.s_[:, wanted[:, 0], wanted[:, 1]], self._expected()
        waves = readings.T / self._limit * (np.exp(1j * np.angle(told[cells])) if self.reader.session.is_meter else 1)
        self.offsets[cells] += waves - told[cells]
        self._has_phase[~self._is_read] = not self.reader.session.is_meter
        self.waves[cells], self.rooms[:], self._is_read[:] = waves, room / self._limit, True
        return self._books()

    def correct(self, caution: float) -> bool:
        """Move beams that have a pair over the limit. Returns whether any moved."""
        if not self._has_phase.all():
            cells = ~self._has_phase
            probes = self._every_pair()[cells.ravel()]
            waves = self.reader.phases(probes, self.waves[:, cells].T * self._limit, self._limit).T / self._limit
            self.offsets[:, cells] += waves - self.waves[:, cells]
            self.waves[:, cells], self._has_phase[:] = waves, True
        self._mend(self.over, caution)
        return not self._is_read.all()

    def _design(self, sent: list[tuple[float, float]], heard: list[tuple[float, float]]) -> None:
        """With as much room under the combined limit as the model's error needs, if that comes cheaply."""
        first, levels = self.requests[0], Problem.of(self.requests[0])
        full = np.exp(1j * np.angle(levels.a))
        allowances = (
            (levels.levels(full) - np.abs(levels.leakage.matrices[0] @ full))
            if levels.leakage
            else np.zeros(len(levels.G))
        )
        limits = first.p_max_dbm + 20 * np.log10(
            np.maximum(1 - 0.8 * allowances.reshape(-1, first.p_max_dbm.size).max(axis=0), 0.1)
        )

        def attempt(room_db: float) -> Reals:
            """Each side's mean loss, or infinity if the limits were not met."""
            asked = (limits, self._limit_dbm - room_db, first.bits, first.p_tx_dbm)
            books = closest_books(self.unit.exact, sent, heard, *asked, on_progress=self._on_progress, **self._settings)
            sides = (books.tx_beams, books.rx_beams)
            self.numbers = [np.array([beam.state_numbers for beam in beams]) for beams in sides]
            return np.array([np.mean(list(map(loss_db, beams))) if books.safe else np.inf for beams in sides])

        least_losses_db, tight = attempt(_LEAST_ROOM_DB), self.numbers
        room_db = -20 * np.log10(max(1 - _CAUTION * float(np.median(self._doubts())), _LEAST_AIM))
        for _ in range(2 if np.isfinite(least_losses_db).all() else 0):
            if room_db < 2 * _LEAST_ROOM_DB:
                break
            if (price_db := np.max(attempt(room_db) - least_losses_db)) < 1.3 * _PRICE_OF_ROOM_DB:
                return
            room_db = _LEAST_ROOM_DB + (room_db - _LEAST_ROOM_DB) * max(_PRICE_OF_ROOM_DB / price_db, 0.3)
        self.numbers = tight

    def _mend(self, over: Flags, caution: float, is_first: bool = False) -> None:
        """Cover the pairs that are over with few beams, since each costs a line of readings. Fresh beams go first."""
        chosen = [np.zeros(len(each), bool) for each in self.numbers]
        chosen[0] |= [not beam.safe for beam in self.beams(self.requests)]
        over = over & ~chosen[0]
        while over.any():
            worths = [over.sum(axis=side) / over.shape[side] / (1 + self._mends[side]) for side in (0, 1)]
            side = int(worths[1].max() > worths[0].max())
            chosen[side][index := worths[side].argmax()] = True
            (over if side else over.T)[index] = False
        doubts = self._doubts()
        for side in (0, 1):
            beams, seed = np.flatnonzero(chosen[side]), int(self._generator.integers(2**31))
            work = partial(self._mended, side, doubts, caution, seed, is_first)
            for done, (index, numbers) in enumerate(
                zip(beams, list(map_on_threads(work, beams.tolist())), strict=True), 1
            ):
                self._on_progress("Correcting", done, beams.size)
                self._mends[side][index] += 1
                if not np.array_equal(numbers, self.numbers[side][index]):
                    self.numbers[side][index], (self._is_read if side else self._is_read.T)[index] = numbers, False

    def _mended(self, side: int, doubts: Reals, caution: float, seed: int, is_first: bool, index: int) -> Integers:
        own, other = self._sides[side], self._sides[1 - side]
        line = np.s_[:, index] if side else np.s_[:, :, index]
        rows = (other.excitations(self.numbers[1 - side]) @ own.coupling).reshape(-1, own.steering.shape[1])

        def expected(numbers: Integers) -> Complexes:
            both = (self.numbers[0], numbers) if side else (numbers, self.numbers[1])
            probes = self.reader.probes_of(*both, self.requests[0].p_tx_dbm)
            return np.asarray(self.unit.model.readings(probes).T / self._limit + self.offsets[line]).ravel()

        aims = self.aims(doubts[line], self.rooms[line], caution)
        problem, generator = replace(own.own, a=own.steering[index]), np.random.default_rng([seed, index])
        return mended(
            problem,
            rows,
            expected,
            (lambda _: aims(_FIRST_DOUBT)) if is_first else aims,
            self.numbers[side][index],
            generator,
        )

    def _every_pair(self) -> Probes:
        tx, rx = self.numbers
        return self.reader.probes_of(
            np.tile(tx, (len(rx), 1)), np.repeat(rx, len(tx), axis=0), self.requests[0].p_tx_dbm
        )

    def _expected(self) -> Complexes:
        return np.asarray(
            self.unit.model.readings(self._every_pair()).T.reshape(self.offsets.shape) / self._limit + self.offsets
        )

    def _doubts(self) -> Reals:
        """The RMS of the model's error in each wave."""
        variances = self.unit.errors.variances(self.unit.model, self._every_pair())
        return np.asarray(np.sqrt(variances).T.reshape(-1, *map(len, self.numbers[::-1])) / self._limit)

    def _books(self) -> TunedCodebook:
        beams = self.beams(self.requests), self.beams(self._rx_requests, 1)
        return tuned_codebook(self.unit, *beams, self._limit_dbm, self.waves * self._limit, self.rooms * self._limit)


class AntennaTuner(_Tuner):
    """Transmit beams alone, by the readings of the antennas."""

    def __init__(
        self, reader: BeamReader, request: Request, sent: Directions, on_progress: Progress, settings: dict[str, Any]
    ) -> None:
        super().__init__(reader, request, sent, on_progress, settings)
        self._limits, found = 10 ** (request.p_max_dbm[:, None] / 20), []
        self._problems = [Problem.of(each._replace(array=self.unit.exact)) for each in self.requests]
        for numbers in map_on_threads(self._designed, self.requests):
            found.append(numbers)
            on_progress("Designing", len(found), len(self.requests))
        shape = (len(self.unit.exact.matrices), self.unit.exact.rx_count, len(found))
        self.numbers, self._is_read = [np.array(found)], np.zeros(len(found), bool)
        self.waves, self.rooms = np.zeros(shape, complex), np.zeros(shape)

    def read(self) -> TunedCodebook:
        """Read the beams that have changed."""
        beams, wanted = self.beams(self.requests), np.flatnonzero(~self._is_read)
        waves, rooms = self.reader.antennas([beams[index] for index in wanted])
        self.waves[..., wanted], self.rooms[..., wanted], self._is_read[:] = (
            waves / self._limits,
            rooms / self._limits,
            True,
        )
        return tuned_codebook(self.unit, beams, [], None, self.waves * self._limits, self.rooms * self._limits)

    def correct(self, caution: float) -> bool:
        """Move beams that have an antenna over its limit. Returns whether any moved."""
        for index in np.flatnonzero(self.over.any(axis=0)):
            problem, start = self._problems[index], self.numbers[0][index]
            offsets = self.waves[..., index].ravel() - problem.G @ problem.alphabet.excitation(start)
            aims = self.aims(self._doubts(self.requests[index], start), self.rooms[..., index].ravel(), caution)

            def expected(numbers: Integers, problem: Problem = problem, offsets: Complexes = offsets) -> Complexes:
                return problem.G @ problem.alphabet.excitation(numbers) + offsets

            numbers = mended(replace(problem, G=problem.G[:0]), problem.G, expected, aims, start, self._generator)
            self._is_read[index], self.numbers[0][index] = np.array_equal(numbers, start), numbers
        return not self._is_read.all()

    def _designed(self, request: Request) -> Integers:
        asked = (request.theta_deg, request.phi_deg, request.p_max_dbm - _LEAST_ROOM_DB)
        return closest_design(self.unit.exact, *asked, p_tx_dbm=request.p_tx_dbm, **self._settings).state_numbers

    def _doubts(self, request: Request, numbers: Integers) -> Reals:
        """The RMS of the model's error at each antenna, from the room that the verifier leaves for it."""
        problem = Problem.of(request)
        assert problem.leakage is not None
        x = problem.alphabet.excitation(numbers)
        return np.asarray(
            (problem.levels(x) - np.abs(problem.leakage.matrices[0] @ x)) / problem.leakage.tails[0] * 2**0.5
        )
