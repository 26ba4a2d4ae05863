"""Every form of states or calibration as one table at one frequency, with a row for each element and state."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from fdbf.readers.contents import Contents
from fdbf.readers.frequencies import state_point
from fdbf.readers.frequency_labels import frequencies_of, is_frequency, per_ghz, stated_frequency
from fdbf.readers.network.citi_mdif import read_sweeps
from fdbf.readers.network.reference import STANDARD_OHMS
from fdbf.readers.network.touchstone import read_touchstone
from fdbf.readers.options import ArrayOptions
from fdbf.readers.states.columns import role_of
from fdbf.readers.states.folder import titled
from fdbf.readers.text.account import stated
from fdbf.readers.text.delimited import Row, sheets_with_numbers
from fdbf.readers.text.folders import Field, fields_of, members_of
from fdbf.readers.text.formats import NETWORKS, format_of, is_touchstone
from fdbf.readers.text.tables import Table, read_table, stacked
from fdbf.readers.text.vocabulary import plain_name, split_element
from fdbf.support.input_errors import InputError, warn


def response_table(path: Path, options: ArrayOptions, frequency_ghz: float | None, unnamed: str) -> Table:
    """From text, a workbook, MDIF, CITI or a folder of these or of two-ports. `unnamed` is what a bare number is."""
    labels: dict[str, list[str]] = {}

    # Files nearly always share one sweep, which then warns only once of a point that it lacks.
    @cache
    def point_in(frequencies_ghz: tuple[float, ...]) -> int:
        return state_point(path, np.array(frequencies_ghz), frequency_ghz)

    def both_ways(network: Contents, name: str) -> Table:
        if (count := len(network.port_names)) != 2 or network.frequencies_ghz is None:
            raise InputError(f"{network.path} has {count} ports, but a response is S21 of a two-port.")
        is_named = len(network.matrices) == 1 and any(map(is_frequency, labels))
        matrix = network.matrices[0 if is_named else point_in(tuple(network.frequencies_ghz.tolist()))]
        cells = [f"{value:.17g}" for value in (matrix[1, 0], matrix[0, 1])]
        return Table.of(path, ["S21", "S12"], [Row(0, cells, "", name)])

    def table_of(file: Path) -> Table:
        if (form := format_of(file)) == "touchstone":
            read = read_touchstone(
                file, convert_at_ohms=STANDARD_OHMS, default_unit=options.frequency_unit, needs_phase=False
            )
            return both_ways(Contents(file, *read), file.name)
        if form not in NETWORKS:
            return read_table(file)
        settings, networks = zip(*read_sweeps(file, options), strict=True)
        cells = {name: [values.get(name, "") for values in settings] for name in settings[-1]}
        fields = [Field(stated(file, name) or name, "", each) for name, each in cells.items() if len(set(each)) > 1]
        tables = [both_ways(network, f"sweep {number}") for number, network in enumerate(networks, 1)]
        return stacked(file, tables, titled(file, fields, options, unnamed))

    if format_of(path) != "folder" and not (
        format_of(path) == "excel" and path.is_file() and len(sheets_with_numbers(path)) > 1
    ):
        return tidied(table_of(path), options, frequency_ghz)
    if len(members := members_of(path, *NETWORKS, "text", "excel")) < 2:
        raise InputError(
            f"{path} holds {len(members)} files to read. It needs one .s2p file for each state, in no subfolder."
        )
    # A member that lists the codes itself leaves a bare number in its name to be an element or a gain.
    has_codes = not is_touchstone(members[0]) and any(
        role_of(title) in ("code", "state", "counter") for title in table_of(members[0]).titles
    )
    labels = titled(path, fields_of(path, members), options, "" if has_codes else unnamed)
    return tidied(stacked(path, list(map(table_of, members)), labels), options, frequency_ghz)


def tidied(table: Table, options: ArrayOptions, frequency_ghz: float | None) -> Table:
    """At one frequency, and with the columns of each channel under one another."""
    asked = replace(options, frequency_ghz=None if frequency_ghz is None else (frequency_ghz,), band_ghz=None)
    if (frequencies := frequencies_of(table, asked)) is not None:
        points = np.unique(frequencies)
        kept = frequencies == points[state_point(table.path, points, frequency_ghz)]
        table = replace(table, rows=[row for row, is_kept in zip(table.rows, kept, strict=True) if is_kept])
    elif (
        frequency_ghz
        and (said := stated_frequency(table.remarks))
        and (scale := per_ghz(said[0]))
        and not np.isclose(said[1] / scale, frequency_ghz, rtol=0.05)
    ):
        warn(f"{table.path} speaks of {said[1] / scale:g} GHz, but was used at {frequency_ghz:g} GHz.")
    channels: dict[str, dict[str, int]] = {}
    for index, title in enumerate(table.titles):
        if (split := split_element(title))[0]:
            channels.setdefault(split[0], {})[split[1]] = index
    is_one_chosen = any(split_element(given or "")[0] for given in (options.phase_column, options.real_column))
    if len(channels) < 2 or is_one_chosen:
        return table
    first = next(iter(channels.values()))
    shared = [index for index in range(table.width) if all(index not in own.values() for own in channels.values())]
    rows = []
    for label, own in channels.items():
        if own.keys() != first.keys():
            raise InputError(f"{table.path}: the columns of {label} are not named like those of the first channel.")
        columns = zip(*map(table.cells, [*shared, *(own[title] for title in first)]), strict=True)
        rows += [row._replace(cells=[*cells, label]) for row, cells in zip(table.rows, columns, strict=True)]
    titles = [*(table.titles[index] for index in shared), *first, "port" if "port" in label.lower() else "channel"]
    places = dict(enumerate([*shared, *first.values()]))
    written, uses = (
        {new: each[old] for new, old in places.items() if old in each} for each in (table.written, table.uses)
    )
    return Table(
        path=table.path,
        names=list(map(plain_name, titles)),
        rows=rows,
        titles=titles,
        written=written,
        uses=uses,
        remarks=table.remarks,
    )
