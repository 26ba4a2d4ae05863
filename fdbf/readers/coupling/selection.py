"""Choose the frequencies and ports of a file, to give the coupling matrix H."""

from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from fdbf.readers.coupling.matrices import Contents, read_contents
from fdbf.readers.coupling.unmeasured import describe_pairs, is_unmeasured
from fdbf.readers.frequencies import choose_points, with_repeats
from fdbf.readers.geometry.layout import grid_tx_ports
from fdbf.readers.network.reference import at_reference
from fdbf.readers.options import ArrayOptions, resolve, with_optional_columns
from fdbf.readers.ports.matching import describe_ports, parse_ports
from fdbf.readers.text.files import check_size
from fdbf.support.arraytypes import Complexes, Integers, Reals
from fdbf.support.checks import checked_number
from fdbf.support.input_errors import InputError, warn

# Simulated and measured passive networks overshoot a gain of 1 by up to this much.
_PASSIVE_GAIN = 1.02


class Coupling(NamedTuple):
    """H, (F, N, M), with the ports and frequencies that it was taken at, and all that the first file holds."""

    matrices: Complexes
    frequencies_ghz: Reals | None
    tx_ports: Integers
    rx_ports: Integers
    contents: Contents

    @property
    def H(self) -> Complexes:
        """(N, M) for one matrix, and else (F, N, M)."""
        return self.matrices[0] if len(self.matrices) == 1 else self.matrices

    @property
    def is_network(self) -> bool:
        """Whether the file holds the S-matrix of all ports, and not H alone."""
        return self.contents.matrices.shape[1:] != self.matrices.shape[1:]


def read_coupling(path: str | PathLike[str], **options: Any) -> Complexes:
    """H from a Touchstone, MATLAB, NumPy or text file, or from the file that a YAML description names.

    H[n, m] is the wave at receive antenna n per unit wave into transmit antenna m. Its shape is (N, M), or
    (F, N, M) if several matrices were chosen. The usual options are `frequency_ghz`, `tx_ports`, `rx_ports` and
    `variable`; the manual lists all the array options.
    """
    file, checked = resolve(path, options)
    if options.get("columns") is None:
        # A description's columns may be for its states or its calibration, which are not read here.
        checked = with_optional_columns(checked)
    with checked.reading():
        return select_coupling(read_contents(file, checked), checked, allow_sparse=True).H


def select_coupling(contents: Contents, options: ArrayOptions, *, allow_sparse: bool = False) -> Coupling:
    """The coupling in a file that has been read, and in any further measurements, stacked.

    With `allow_sparse`, a bare H that is mostly zeros passes without the warning of unmeasured pairs. That suits a
    caller who is handed the matrix and sees them, and never an array that designs are made for.
    """
    path = contents.path
    first = _select(contents, options, allow_sparse)
    others = [_select(read_contents(file, options), options, allow_sparse) for file in options.more_files or ()]
    for other in others:
        if not (np.array_equal(other.tx_ports, first.tx_ports) and np.array_equal(other.rx_ports, first.rx_ports)):
            raise InputError(
                f"{other.contents.path} does not have the same ports as {path}, so they cannot be stacked."
            )
    frequencies = [part.frequencies_ghz for part in (first, *others) if part.frequencies_ghz is not None]
    return first._replace(
        matrices=np.concatenate([part.matrices for part in (first, *others)]),
        frequencies_ghz=np.concatenate(frequencies) if len(frequencies) > len(others) else None,
    )


def _select(contents: Contents, options: ArrayOptions, allow_sparse: bool) -> Coupling:
    path = contents.path
    chosen = contents.at(with_repeats(contents, choose_points(contents, options)))
    scale = 10 ** (checked_number("scale_db", options.scale_db or 0.0, -200, 200) / 20)
    if contents.row_ports is not None and contents.column_ports is not None:
        options = _with_labelled_ports(contents, contents.row_ports, contents.column_ports, options)
        contents = chosen = _as_network(chosen, contents.row_ports, contents.column_ports, options)
    tx_ports, rx_ports = _choose_ports(contents, options)
    if not np.isfinite(chosen.matrices).all():
        _, row, column = np.argwhere(~np.isfinite(chosen.matrices))[0] + 1
        raise InputError(f"{path} holds NaN or infinity in row {row}, column {column}. Measure or export it again.")
    is_network = chosen.matrices.shape[1:] != (rx_ports.size, tx_ports.size)
    entries: Any = np.s_[:, rx_ports[:, None] - 1, tx_ports - 1] if is_network else np.s_[:]
    # Renormalising would turn a filler into a plausible value.
    fillers = is_unmeasured(chosen.matrices)
    unmeasured = fillers[entries]
    if is_network and unmeasured.all() and not fillers[:, tx_ports[:, None] - 1, rx_ports - 1].all():
        raise InputError(
            f"{path} has coupling only from the receive ports to the transmit ports. Check the ports, or set "
            "transpose if the array is reciprocal and was measured that way round."
        )
    whole = at_reference(chosen, options.reference_ohms, is_network)
    matrices = whole[entries]
    is_sparse = allow_sparse and not is_network and np.mean(matrices == 0) > 0.5
    if matrices.any() and unmeasured.any() and not is_sparse:
        warn(
            f"{path} has no coupling {describe_pairs(unmeasured.any(axis=0), rx_ports, tx_ports)}: it is missing, "
            "0, or as low as a filler such as -200 dB. An unmeasured pair counts as perfectly isolated, so a design "
            "that is called safe may be over its limit. Check that these pairs were measured."
        )
    elif whole is not chosen.matrices and (fillers & ~np.eye(whole.shape[1], dtype=bool)).any():
        warn(f"{path} has unmeasured entries outside H. Renormalising took them for 0, so H is only approximate.")
    if not matrices.any():
        warn(f"{path}: every coupling is zero, so every design will count as safe.")
    elif np.all(np.abs(matrices.imag) <= 1e-12 * np.abs(matrices.real)):
        warn(f"{path}: every coupling has a phase of 0° or 180°. Designs will not hold if the phase was dropped.")
    gain = scale * np.linalg.norm(whole, ord=2, axis=(1, 2)).max()
    if gain > _PASSIVE_GAIN:
        warn(
            f"{path} is not passive: it can give out {20 * np.log10(gain):.1f} dB more power than it takes in. "
            "If it was normalised or includes an amplifier, figures in dBm need a scale: set scale_db."
        )
    return Coupling(np.ascontiguousarray(matrices * scale), chosen.frequencies_ghz, tx_ports, rx_ports, contents)


def _with_labelled_ports(contents: Contents, rows: Integers, columns: Integers, options: ArrayOptions) -> ArrayOptions:
    """The options, with the ports that they leave open taken from the labels of a part of a network."""
    names = contents.port_names
    tx = None if options.tx_ports is None else parse_ports("tx_ports", options.tx_ports, names)
    rx = None if options.rx_ports is None else parse_ports("rx_ports", options.rx_ports, names)
    if tx is None and rx is None and np.intersect1d(rows, columns).size:
        if not options.grid:
            return options
        tx = grid_tx_ports(options)
    tx = np.setdiff1d(columns, () if rx is None else rx) if tx is None else tx
    rx = np.setdiff1d(rows, tx) if rx is None else rx
    if not (tx.size and rx.size and np.isin(tx, columns).all() and np.isin(rx, rows).all()):
        is_reversed = np.isin(tx, rows).all() and np.isin(rx, columns).all()
        raise InputError(
            f"{contents.path} holds coupling only from ports {describe_ports(np.sort(columns))} to ports "
            f"{describe_ports(np.sort(rows))}. Choose tx_ports among the first and rx_ports among the second"
            + (", or set transpose if the array is reciprocal and was measured that way round." if is_reversed else ".")
        )
    return replace(options, tx_ports=tx, rx_ports=rx)


def _as_network(contents: Contents, rows: Integers, columns: Integers, options: ArrayOptions) -> Contents:
    """A part of a network in its place in the whole S-matrix, so that every later step goes by port number."""
    names = contents.port_names
    panel = options.grid[0] * options.grid[1] if options.grid else 0
    count = max(int(rows.max()), int(columns.max()), len(names), panel)
    check_size(contents.path, 16 * len(contents.matrices) * count**2)
    matrices = np.zeros((len(contents.matrices), count, count), complex)
    given = np.zeros((count, count), bool)
    matrices[:, rows[:, None] - 1, columns - 1] = contents.matrices
    given[rows[:, None] - 1, columns - 1] = True if contents.given is None else contents.given
    names = names + [""] * (count - len(names))
    return contents._replace(matrices=matrices, port_names=names, row_ports=None, column_ports=None, given=given)


def _choose_ports(contents: Contents, options: ArrayOptions) -> tuple[Integers, Integers]:
    """The transmit and receive ports. They pick from an S-matrix, and only label a matrix that is already H."""
    path = contents.path
    names = contents.port_names
    row_count, column_count = contents.matrices.shape[1:]
    tx_ports = None if options.tx_ports is None else parse_ports("tx_ports", options.tx_ports, names)
    rx_ports = None if options.rx_ports is None else parse_ports("rx_ports", options.rx_ports, names)
    port_count = row_count if row_count == column_count else row_count + column_count
    if options.grid:
        port_count = options.grid[0] * options.grid[1]
        is_whole_network = (row_count, column_count) == (port_count, port_count)
        is_coupling_alone = not names and port_count == row_count + column_count
        if not (is_whole_network or is_coupling_alone):
            held = f"{row_count} ports" if names else f"a {row_count}×{column_count} matrix"
            raise InputError(
                f"A {options.grid[0]}×{options.grid[1]} grid has {port_count} elements, which does not fit {path}: it "
                f"holds {held}. The grid is the whole panel, transmit and receive."
            )
        if tx_ports is None and rx_ports is None:
            tx_ports = grid_tx_ports(options)
    if tx_ports is None and rx_ports is None:
        if names:
            raise InputError(f"{path} has {row_count} ports. Say which transmit, with tx_ports or with a grid.")
        return np.arange(1, column_count + 1), np.arange(1, row_count + 1)

    every = np.arange(1, port_count + 1)
    tx = np.setdiff1d(every, rx_ports) if tx_ports is None and rx_ports is not None else np.asarray(tx_ports)
    rx = np.setdiff1d(every, tx) if rx_ports is None else rx_ports
    if (both := np.intersect1d(tx, rx)).size:
        raise InputError(f"tx_ports and rx_ports overlap: both hold {describe_ports(both)}. A port can only do one.")
    is_coupling = not names and (rx.size, tx.size) == (row_count, column_count)
    if not is_coupling and (row_count != column_count or port_count != row_count):
        raise InputError(
            f"{path} holds a {row_count}×{column_count} matrix, but {rx.size} ports receive and {tx.size} transmit. "
            "H has one row per receive antenna; set transpose if the file has them as columns."
        )
    if (options.grid or not is_coupling) and (highest := np.concatenate([tx, rx]).max()) > port_count:
        raise InputError(f"Port {highest} is out of range: {path} has {port_count} ports, counted from 1.")
    if not (tx.size and rx.size):
        raise InputError(f"No port of {path} is left to {'receive' if tx.size else 'transmit'}. List fewer ports.")
    if not is_coupling and not names and not _is_reciprocal(contents.matrices):
        warn(f"{path} was read as the S-matrix of {port_count} ports, but is far from symmetric. Is it H alone?")
    return tx, rx


def _is_reciprocal(matrices: Complexes) -> bool:
    return not np.linalg.norm(matrices - matrices.transpose(0, 2, 1)) > 0.5 * np.linalg.norm(matrices)
