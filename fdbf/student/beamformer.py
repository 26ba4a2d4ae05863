"""`fdbf.Beamformer`: the student, the verifier and the solver behind one call."""

from __future__ import annotations

import math
import threading
from collections import Counter
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fdbf.array import DATA_FOLDER, PhasedArray
from fdbf.codebook.joint import JointCodebook, NoSafePairs
from fdbf.design import Design
from fdbf.errors import InputError, NoSafeDesign
from fdbf.problem.normalised import Problem
from fdbf.request import MAX_POWER_DBM, MAX_THETA_DEG, Batch, Request, checked_bits, states_of
from fdbf.solver.back_off import solve_backed_off
from fdbf.solver.solve import checked_settings, solve_request
from fdbf.solver.stages import Settings, unlimited_optimum
from fdbf.states import States
from fdbf.student.answering import LIMITS, P_TX, WORK, Held, answer_requests, hold
from fdbf.student.model_file import Envelope, Student
from fdbf.student.pairs import improve_pair, null_rows, pair_merit, pair_of, room_left, shared_steering, whole_room
from fdbf.student.prepared_array import is_in_envelope
from fdbf.student.preparing import MOST_MISFIT, STATED_ERRORS, prepare_model, prepare_receiver
from fdbf.student.repair import BY_NETWORK, BY_REPAIR, UNLIMITED_OPTIMUM
from fdbf.student.tiers import TIERS as TIERS
from fdbf.student.tiers import WORK_UNIT, checked_tiers
from fdbf.student.transfer import transfer_of
from fdbf.support.arraytypes import Complexes, Reals
from fdbf.support.checks import checked_array, checked_directions, checked_number, frozen
from fdbf.support.input_errors import warn
from fdbf.support.threads import map_on_threads
from fdbf.verifier.verdicts import designs_of, verify_found

EXAMPLE_MODEL_FILE = DATA_FOLDER / "patch_12x6.fdbf"
EXAMPLE_MODEL_FILES = {"ideal": EXAMPLE_MODEL_FILE, "modulator": DATA_FOLDER / "patch_12x6_modulator.fdbf"}
# Requests in one call to the kernels: enough that threads seldom meet at the GIL, and few enough to share out.
_PART_SIZE = 128
# No lower power can beat, by enough to matter, a design that is this close to the most gain with no limit.
_NO_LOSS_DB = 0.01
# Outside the envelope the network can lead the repair astray, so an answer this far under its bound is not kept.
_LOST_GAP_DB = 1.0
# Inside it, on another unit, the bound is looser and this much is let pass.
_NEW_GAP_DB = 2.5
# The source of each way to an answer, and whether it proves the answer optimal.
_WAYS = {BY_NETWORK: ("student", False), BY_REPAIR: ("repaired", False), UNLIMITED_OPTIMUM: ("repaired", True)}
_NO_ROWS = frozen(np.empty((0, 0), complex))
_PLAIN_NUMBERS = frozenset({float, int, np.float64})
_OFFSETS_NOT_ADDED = (
    "This model was trained with a limit for each antenna, but one limit was given, and it holds at all of them. "
    "To use the trained offsets, pass the limit plus envelope.limit_offsets_db."
)
_ERRORS_DROPPED = (
    "The new array states no {}, though the model's does, so its designs will leave no room for that. "
    "To keep the model's errors, state them again or give H alone."
)
_UNLIKE = (
    "An answer is {:.1f} dB under its bound, because this array is unlike the one that the model was trained on. The "
    "solver makes up for that if it may, but slowly. To mend it, run: fdbf-train init=MODEL.fdbf array.file=MEASUREMENT"
)
# The room that stated errors take from a pair is known only from a first search.
_PAIR_PASSES = 3
# The bound knows nothing of the pair's limit, which seldom costs this much.
_PAIR_GAP_DB = 1.3
# The receive beam shares the work once the transmit beam is this far under its bound, and takes at most this loss over.
_SHARED_GAP_DB, _MOST_SHARED_DB = 0.36, 3.0
OUTCOMES = ("student", "repaired", "solver", "no_safe_design")


class Beamformer:
    """A trained student that answers in microseconds and never returns a design over the limit.

    One instance is safe to share between threads.

    Args:
        array: the array to design for, if it is not the one that the student was trained on.
        fallback: call the solver when the student finds no safe design. Without it, time is bounded.
        max_gap_db: also call the solver when an answer is further than this under its bound.

    Attributes:
        array: the array that repair, verifier and solver use.
        envelope: the bits, the power and the requests that the student was trained for. Other requests still get a
            safe design, more slowly.
    """

    def __init__(
        self,
        student: Student,
        *,
        array: PhasedArray | None = None,
        fallback: bool = True,
        max_gap_db: float | None = None,
    ) -> None:
        self.student = student
        self.array = student.array if array is None else array
        self.envelope: Envelope = student.envelope
        self.fallback = fallback
        self.max_gap_db = _checked_gap(max_gap_db)
        if self.array.matrices.shape != student.array.matrices.shape:
            raise InputError(
                f"The model was trained on coupling of shape {student.array.H.shape}, not {self.array.H.shape}. "
                "Give a new measurement of the same array, or train a new model."
            )
        self._states = states_of(self.array, checked_bits(self.array, self.envelope.bits))
        self._transfer = transfer_of(student, self.array)
        self._setup = prepare_model(student, self.array, self._transfer)
        self._held = hold(self._setup)
        self._is_alike, self._has_warned = self._transfer.misfit <= MOST_MISFIT, False
        self._expects_offsets = bool(np.ptp(self.envelope.limit_offsets_db))
        self._takes_numbers = self.array.patterns is None and not self._expects_offsets
        self._counts = Counter(dict.fromkeys(OUTCOMES, 0))
        self._counts_lock = threading.Lock()

    @staticmethod
    def load(path: str | PathLike[str], *, fallback: bool = True, max_gap_db: float | None = None) -> Beamformer:
        """Open a model file from `fdbf-train`."""
        return Beamformer(Student.load(path), fallback=fallback, max_gap_db=max_gap_db)

    @staticmethod
    def example(name: str = "ideal", *, fallback: bool = True, max_gap_db: float | None = None) -> Beamformer:
        """A shipped model of `PhasedArray.example()`, for 30 dBm and θ ≤ 40°.

        "ideal" has 4-bit phases and limits of −16 to −4 dBm. "modulator" has the synthetic `States.example()` and
        limits of −28 to −4 dBm.
        """
        if not isinstance(name, str) or name not in EXAMPLE_MODEL_FILES:
            raise InputError(f"The shipped models are {' and '.join(EXAMPLE_MODEL_FILES)}, not {name!r}.")
        return Beamformer.load(EXAMPLE_MODEL_FILES[name], fallback=fallback, max_gap_db=max_gap_db)

    def with_coupling(
        self, coupling: PhasedArray | States | ArrayLike | None = None, *, states: States | ArrayLike | None = None
    ) -> Beamformer:
        """A beamformer for a newly measured H, table of states or whole array. The network is not retrained.

        An H or a table keeps everything else about the array, its stated errors included. An array is taken as it is,
        with a warning if it leaves them out. A table must have the model's bits of phase.
        """
        if isinstance(coupling, States) and states is None:
            coupling, states = None, coupling
        if coupling is None:
            coupling = self.array
        elif not isinstance(coupling, PhasedArray):
            H = checked_array("H", coupling, complex)
            if H.shape not in (self.array.H.shape, self.array.matrices.shape):
                raise InputError(f"The new H has shape {H.shape}, but the model's has shape {self.array.H.shape}.")
            coupling = self.array.replace(H=H)
        if states is not None:
            coupling = coupling.replace(states=states)
        if self.array.states and not self.array.states.is_uniform and not coupling.states:
            raise InputError("The model designs on a table of states, but the new array has none. Give its states too.")
        if coupling.states and coupling.states.bits != self.envelope.bits:
            raise InputError(
                f"The new table has {coupling.states.phase_count} phase codes, but the model is for "
                f"{self.envelope.bits} bits. Give a new measurement of the same chip, or train a new model."
            )
        if lost := [n for n in STATED_ERRORS if np.any(getattr(self.array, n)) and not np.any(getattr(coupling, n))]:
            warn(_ERRORS_DROPPED.format(" or ".join(lost)))
        return Beamformer(self.student, array=coupling, fallback=self.fallback, max_gap_db=self.max_gap_db)

    @property
    def counts(self) -> dict[str, int]:
        """How many requests ended as "student", "repaired", "solver" and "no_safe_design"."""
        with self._counts_lock:
            return dict(self._counts)

    def design(
        self,
        theta_deg: float,
        phi_deg: float,
        p_max_dbm: ArrayLike,
        *,
        fallback: bool | None = None,
        max_gap_db: float | None = None,
        back_off: bool = False,
        max_work: float | None = None,
    ) -> Design:
        """A safe design, inside or outside the envelope. The keywords override the beamformer's own settings.

        With `back_off` the model's power is a ceiling, and the solver chooses the power with the most EIRP. Without
        a fallback, the student's own codes are then turned down until they are safe.

        `max_work` bounds the time in a way that repeats exactly. It counts narrow searches, of which one is always
        allowed. The solver is then never called, and the best codes are turned down if they are not safe.

        Raises:
            NoSafeDesign: none was found, or none exists.
        """
        proposal = self._proposal(theta_deg, phi_deg, p_max_dbm, _checked_work(max_work), _NO_ROWS)
        outcome = self._settle(proposal, fallback, _checked_gap(max_gap_db), back_off, max_work is not None)
        if isinstance(outcome, NoSafeDesign):
            raise outcome
        return outcome

    def design_pair(
        self,
        tx_direction: tuple[float, float],
        rx_direction: tuple[float, float],
        p_max_dbm: ArrayLike,
        p_combined_max_dbm: float,
        *,
        fallback: bool | None = None,
        max_work: float | None = None,
    ) -> JointCodebook:
        """A beam to send and a beam to hear, each towards a (θ, φ), with the antennas and the pair under their limits.

        The keywords are `design`'s.

        Raises:
            NoSafeDesign: none was found. It is a `NoSafePairs`.
        """
        books = self.propose_pair(tx_direction, rx_direction, p_max_dbm, p_combined_max_dbm, max_work)
        if max_work is None and self.pair_needs_solver(books) and (self.fallback if fallback is None else fallback):
            books = improve_pair(books)
        self._count(books.tx_beams[0].source if books.safe else "no_safe_design")
        if not books.safe:
            raise books.refusal()
        return books

    def propose_pair(
        self,
        tx_direction: tuple[float, float],
        rx_direction: tuple[float, float],
        p_max_dbm: ArrayLike,
        p_combined_max_dbm: float,
        max_work: float | None = None,
    ) -> JointCodebook:
        """The student's own pair, verified but perhaps not safe. With `max_work` it is turned down until it is."""
        limit_dbm = checked_number("p_combined_max_dbm", p_combined_max_dbm, -MAX_POWER_DBM, MAX_POWER_DBM)
        sent, work = _checked_direction("tx_direction", tx_direction), _checked_work(max_work)
        heard = self._strongest_receive_beam(*_checked_direction("rx_direction", rx_direction))
        books = self._pair(sent, heard, p_max_dbm, limit_dbm, work)
        if max_work is None and (not books.pairs.safe or books.tx_beams[0].gap_db > _SHARED_GAP_DB):
            alone = self._proposal(*sent, p_max_dbm, work, _NO_ROWS)
            lost_db = max(alone.gain_db - books.tx_beams[0].gain_db, 0.0) if books.safe else math.inf
            steering = frozen(shared_steering(alone, heard, min(lost_db, _MOST_SHARED_DB)))
            turned = self._strongest_receive_beam(heard.request.theta_deg, heard.request.phi_deg, steering)
            turned = verify_found(heard.request, turned.state_numbers, turned.source, math.inf)
            books = max(books, self._pair(sent, turned, p_max_dbm, limit_dbm, work), key=pair_merit)
        if max_work is None or books.safe:
            return books
        beam = _at_power(books.tx_beams[0], NoSafePairs(books).safe_p_tx_dbm)
        return pair_of(beam, heard, limit_dbm)

    def pair_needs_solver(self, books: JointCodebook) -> bool:
        """Whether a proposed pair is over a limit, or may be far from the best."""
        return not books.pairs.safe or self.needs_solver(books.tx_beams[0], _PAIR_GAP_DB if self._is_alike else None)

    def design_many(
        self,
        theta_deg: ArrayLike,
        phi_deg: ArrayLike,
        p_max_dbm: ArrayLike,
        *,
        fallback: bool | None = None,
        max_gap_db: float | None = None,
        threads: int | None = None,
        back_off: bool = False,
        max_work: float | None = None,
    ) -> list[Design | NoSafeDesign]:
        """`design` for B requests on all cores. A request with no safe design has its error in its place.

        Each argument is one number or B of them. Limits for each antenna have shape (N,), (1, N) or (B, N).
        A batch of exactly N requests must say which it means, with shape (1, N) or (N, 1).
        """
        batch = Batch.checked(self.array, theta_deg, phi_deg, p_max_dbm, self.envelope.bits, self.envelope.p_tx_dbm)
        gap_db, work = _checked_gap(max_gap_db), _checked_work(max_work)

        def design_part(start: int) -> list[Design | NoSafeDesign]:
            part = batch.part(slice(start, start + _PART_SIZE))
            angles = np.stack([part.theta_deg, part.phi_deg], axis=1)
            proposals = self._proposals(self._held, angles, part.p_tx_dbm, part.p_max_dbm, part.steering, work)
            return [self._settle(proposal, fallback, gap_db, back_off, max_work is not None) for proposal in proposals]

        parts = map_on_threads(design_part, range(0, len(batch.steering), _PART_SIZE), threads)
        return [outcome for part in parts for outcome in part]

    def propose(self, request: Request, tiers: Reals | None = None, *, max_work: float | None = None) -> Design:
        """The student's own answer, verified but perhaps not safe. With no tiers it is the network's alone.

        With `max_work` it is turned down until it is safe.
        """
        if request.array is not self.array or request.bits != self.envelope.bits:
            raise InputError("The request was made for another array or number of bits than this beamformer's.")
        held = self._held if tiers is None else hold(self._setup._replace(tiers=checked_tiers(tiers)))
        design = self._answer(held, request, _checked_work(max_work), _NO_ROWS)
        return design if max_work is None or design.safe else _at_power(design, NoSafeDesign(design).safe_p_tx_dbm)

    def needs_solver(self, design: Design, max_gap_db: float | None = None, back_off: bool = False) -> bool:
        """Whether a proposal is over the limit, or too far under its bound, or might be beaten at a lower power."""
        if back_off:
            problem = Problem.of(design.request)
            return not design.safe or problem.gain_db(unlimited_optimum(problem)[1]) - design.gain_db > _NO_LOSS_DB
        gap_db = self.max_gap_db if max_gap_db is None else max_gap_db
        if gap_db is None and design.bound_db - design.gain_db > _LOST_GAP_DB and self._may_be_lost(design):
            return True
        return not design.safe or (gap_db is not None and design.gap_db > gap_db)

    def describe(self) -> dict[str, Any]:
        """The array, its states and stated errors, the envelope and the training, as plain values."""
        array, states = self.array, states_of(self.array, self.envelope.bits)
        return {
            "fingerprint": array.fingerprint,
            "tx_ports": array.tx_ports.tolist(),
            "rx_ports": array.rx_ports.tolist(),
            **self.envelope.to_dict(),
            "states": {
                "phase_count": states.phase_count,
                "gain_count": states.gain_count,
                "ideal_phases": states.has_ideal_phases,
                "shared": states.is_shared,
            },
            "coupling_error": array.coupling_error.tolist(),
            "phase_error_deg": array.phase_error_deg,
            "gain_error_db": array.gain_error_db,
            "risk": array.risk if array.has_random_errors else None,
            "training": self.student.training,
        }

    def _may_be_lost(self, design: Design) -> bool:
        """Whether a wide gap may be the network's fault. If the array is the cause, the user is told once."""
        if not self._is_alike and not self._has_warned:
            self._has_warned = True
            warn(_UNLIKE.format(design.gap_db))
        return not self._is_expected(design.request) or (
            self._setup.array.needs_settling and design.gap_db > _NEW_GAP_DB
        )

    @cached_property
    def _receiver(self) -> tuple[Held, States]:
        side = self.array.receive_side
        bits = checked_bits(side, None if side.states else self.envelope.bits)
        return hold(prepare_receiver(self._setup, side, bits)), states_of(side, bits)

    def _pair(
        self, sent: tuple[float, float], heard: Design, p_max_dbm: Any, limit_dbm: float, work: float
    ) -> JointCodebook:
        room = whole_room(self.array, self.envelope.p_tx_dbm, limit_dbm)
        for _ in range(_PAIR_PASSES if work == math.inf else 1):
            beam = self._proposal(*sent, p_max_dbm, work, frozen(null_rows(self.array, heard, room)))
            books = pair_of(beam, heard, limit_dbm)
            # Only a room that the stated errors have shrunk is worth another search.
            if books.pairs.safe or not 0 < (left := room_left(books)) < 0.99 * room:
                break
            room = left
        return books

    def _strongest_receive_beam(self, theta_deg: float, phi_deg: float, steering: Complexes = _NO_ROWS) -> Design:
        (held, states), request = self._receiver, np.array([(theta_deg, phi_deg, 0.0, 0.0, MAX_POWER_DBM)])
        judged = answer_requests(held, request, steering, _NO_ROWS)
        return designs_of(self.array.receive_side, states, 0.0, ((theta_deg, phi_deg),), judged, _WAYS)[0]

    def _proposal(self, theta_deg: Any, phi_deg: Any, p_max_dbm: Any, work: float, nulls: Complexes) -> Design:
        envelope = self.envelope
        if self._takes_numbers and _are_plain(theta_deg, phi_deg, p_max_dbm):
            requests = np.array([(theta_deg, phi_deg, envelope.p_tx_dbm, work, p_max_dbm)], float)
            judged = answer_requests(self._held, requests, _NO_ROWS, nulls)
            direction = (float(theta_deg), float(phi_deg))
            return designs_of(self.array, self._states, envelope.p_tx_dbm, (direction,), judged, _WAYS)[0]
        request = Request.checked(self.array, theta_deg, phi_deg, p_max_dbm, envelope.bits, envelope.p_tx_dbm)
        return self._answer(self._held, request, work, nulls)

    def _answer(self, held: Held, request: Request, work: float, nulls: Complexes) -> Design:
        angles, limits = np.array([[request.theta_deg, request.phi_deg]], float), request.p_max_dbm[None]
        return self._proposals(
            held, angles, request.p_tx_dbm, limits, frozen(request.steering[None].copy()), work, nulls
        )[0]

    def _is_expected(self, request: Request) -> bool:
        setting = self._setup.array
        limit_dbm = setting.limit_weights @ request.p_max_dbm + setting.limit_shift_db - request.p_tx_dbm
        return bool(is_in_envelope(setting, request.theta_deg, float(limit_dbm)))

    def _proposals(
        self,
        held: Held,
        angles: Reals,
        p_tx_dbm: float,
        limits: Reals,
        steering: Complexes,
        work: float,
        nulls: Complexes = _NO_ROWS,
    ) -> list[Design]:
        """For checked requests, with a row each."""
        if self._expects_offsets and not np.ptp(limits, axis=1).all():
            warn(_OFFSETS_NOT_ADDED)
        requests = np.empty((len(angles), LIMITS + self.array.rx_count))
        requests[:, :P_TX], requests[:, P_TX], requests[:, LIMITS:] = angles, p_tx_dbm, limits
        requests[:, WORK] = work
        judged = answer_requests(held, requests, steering, nulls)
        return designs_of(self.array, self._states, p_tx_dbm, angles.tolist(), judged, _WAYS)

    def _settle(
        self, design: Design, fallback: bool | None, max_gap_db: float | None, back_off: bool, is_hurried: bool
    ) -> Design | NoSafeDesign:
        outcome: Design | NoSafeDesign = design
        if self.needs_solver(design, max_gap_db, back_off and not is_hurried):
            if not is_hurried and (self.fallback if fallback is None else fallback):
                outcome = improve(design, checked_settings(1.0, 0), back_off)
            elif not design.safe:
                outcome = _turned_down(design) if back_off or is_hurried else NoSafeDesign(design)
        self._count(outcome.source if isinstance(outcome, Design) else "no_safe_design")
        return outcome

    def _count(self, outcome: str) -> None:
        with self._counts_lock:
            self._counts[outcome] += 1


def improve(proposal: Design, settings: Settings, back_off: bool) -> Design | NoSafeDesign:
    """The solver's answer to a proposal's request. It starts from the proposal, and so is no worse."""
    try:
        if back_off:
            return solve_backed_off(proposal.request, settings, proposal)
        return solve_request(proposal.request, settings, proposal.state_numbers)
    except NoSafeDesign as error:
        return error.with_traceback(None)


def _turned_down(proposal: Design) -> Design | NoSafeDesign:
    design = _at_power(proposal, NoSafeDesign(proposal).safe_p_tx_dbm)
    return design if design.safe else NoSafeDesign(design)


def _at_power(proposal: Design, p_tx_dbm: float) -> Design:
    """The same codes at another power, where the proposal's bound does not hold."""
    request = proposal.request._replace(p_tx_dbm=max(p_tx_dbm, -MAX_POWER_DBM))
    return verify_found(request, proposal.state_numbers, proposal.source, math.inf)


def _checked_direction(name: str, direction: Any) -> tuple[float, float]:
    if type(direction) is tuple and len(direction) == 2 and _are_plain(*direction, 0.0):
        return float(direction[0]), float(direction[1])
    theta_deg, phi_deg = checked_directions(name, [direction])[0]
    return checked_number("theta_deg", theta_deg, -MAX_THETA_DEG, MAX_THETA_DEG), phi_deg


def _checked_work(max_work: float | None) -> float:
    return math.inf if max_work is None else WORK_UNIT * checked_number("max_work", max_work, 1)


def _are_plain(theta_deg: Any, phi_deg: Any, p_max_dbm: Any) -> bool:
    """Whether these are numbers that `Request.checked` would pass as they are."""
    return (
        type(theta_deg) in _PLAIN_NUMBERS
        and type(phi_deg) in _PLAIN_NUMBERS
        and type(p_max_dbm) in _PLAIN_NUMBERS
        and -MAX_THETA_DEG <= theta_deg <= MAX_THETA_DEG
        and -1e9 < phi_deg < 1e9
        and -MAX_POWER_DBM <= p_max_dbm <= MAX_POWER_DBM
    )


def _checked_gap(max_gap_db: float | None) -> float | None:
    return None if max_gap_db is None or max_gap_db == math.inf else checked_number("max_gap_db", max_gap_db, 0)
