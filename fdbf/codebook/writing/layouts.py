"""Lay a codebook's record out as CSV, JSON, a MATLAB file or a C header."""

import csv
import io
import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fdbf.codebook.chips import BBOX
from fdbf.codebook.record import (
    BEAM_FIGURES,
    BENCH_SETTING,
    DIGEST_PREFIX,
    DIGESTS,
    ELEMENT_COLUMNS,
    NUMBER_SETTINGS,
    READ_FIGURES,
    Record,
    side_of,
)

_WIRING_COLUMNS = {"chips": "chip", "channels": "channel"}
# A list of channels has no room for every figure, and gain_db there would be taken for a channel's.
_CHANNEL_LIST_FIGURES = ("theta_deg", "phi_deg", "eirp_dbm", "margin_db", *READ_FIGURES)
_FIGURE_DECIMALS = 6
# The ADAR1000's driver would take the ".0" of a gain for the phase.
_MAT_TYPES = dict.fromkeys(("vga_gains", "attenuators", *_WIRING_COLUMNS), np.int32)

Layout = Callable[[Record, str], bytes]


def _settings(record: Record) -> dict[str, Any]:
    return {name: value for name, value in record.items() if name != "beams"}


def _ports(record: Record) -> Any:
    return record[f"{side_of(record)}_ports"]


def _as_json(record: Record, name: str) -> bytes:
    lines = [f" {json.dumps(key)}: {json.dumps(value)}," for key, value in _settings(record).items()]
    beams = ",\n".join(f"  {json.dumps(beam)}" for beam in record["beams"])
    return "\n".join(["{", *lines, ' "beams": [', beams, " ]", "}", ""]).encode()


def _as_csv(record: Record, name: str) -> bytes:
    """One row for each beam. The columns that the first release wrote come first, in its order."""

    def by_port(source: Record, columns: dict[str, str]) -> Record:
        return {
            f"{column}_{port}": value
            for key, column in columns.items()
            for port, value in zip(_ports(record), source.get(key, ()), strict=False)
        }

    phase_columns = {key: ELEMENT_COLUMNS[key] for key in ("codes", "phases_deg")}
    rows: list[Record] = []
    for index, beam in enumerate(record["beams"]):
        row: dict[str, Any] = {"beam": index}
        row |= _figures(beam, BEAM_FIGURES)
        row |= by_port(beam, phase_columns)
        row |= _setting_cells(record, beam)
        row |= _figures(beam, ("eirp_dbm", *READ_FIGURES))
        row |= by_port(beam, ELEMENT_COLUMNS)
        row |= by_port(record, _WIRING_COLUMNS)
        for number, level_dbm in enumerate(beam.get("readings_dbm", ())):
            row[f"reading_{number}"] = level_dbm
        rows.append(row)
    return _csv_of(rows)


def as_channel_list(record: Record, name: str) -> bytes:
    """CSV with one row for each beam and channel, in the order in which a driver is given them."""
    places = []
    for m, port in enumerate(_ports(record)):
        wiring = {column: record[key][m] for key, column in _WIRING_COLUMNS.items() if key in record}
        places.append(wiring | {"port": port})
    # By chip, then by channel, and then by port.
    order = sorted(range(len(places)), key=lambda m: tuple(places[m].values()))
    rows = []
    for index, beam in enumerate(record["beams"]):
        common = _figures(beam, _CHANNEL_LIST_FIGURES) | _setting_cells(record, beam)
        for m in order:
            values = {column: beam[key][m] for key, column in ELEMENT_COLUMNS.items() if key in beam}
            rows.append({"beam": index} | places[m] | values | common)
    if record["chip"] == BBOX.name:
        rows = [_bbox_row(row) for row in rows]
    return _csv_of(rows)


def _bbox_row(row: dict[str, Any]) -> dict[str, Any]:
    """TMYTEK's loader reads the first ten columns by position, and no others. Type 1 is a beam set by channel."""
    first_ten = {
        "Mode": side_of(row).upper(),
        "BeamID": row.pop("beam") + 1,
        "BeamType": 1,
        "beam_db": "",
        "beam_theta": "",
        "beam_phi": "",
        "ch": row.pop("channel"),
        "ch_sw": 0,
        "ch_db": row.pop("ch_db"),
        "ch_deg": round(row.pop("phase_deg")),
    }
    return first_ten | row


def _figures(beam: Record, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: round(beam[name], _FIGURE_DECIMALS) for name in names if name in beam}


def _setting_cells(record: Record, beam: Record) -> dict[str, Any]:
    """Settings are repeated in every row, so that they survive a spreadsheet and any sorting."""
    known = {**record, **beam}
    first = ("bits", "phase_sign", "p_tx_dbm", "format_version", "fingerprint")
    cells = {name: known[name] for name in first if name in known}
    limits = record.get("p_max_dbm", [])
    if len(set(limits)) == 1:
        cells["p_max_dbm"] = limits[0]
    elif limits:
        cells |= {f"p_max_dbm_{port}": limit for port, limit in zip(record["rx_ports"], limits, strict=True)}
    cells |= {name: known[name] for name in (*NUMBER_SETTINGS, BENCH_SETTING) if name in known}
    return cells | {name: DIGEST_PREFIX + known[name] for name in DIGESTS if name in known}


def _csv_of(rows: Sequence[Record]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(rows[0].keys())
    writer.writerows(row.values() for row in rows)
    return text.getvalue().encode()


def _as_mat(record: Record, name: str) -> bytes:
    from scipy.io import savemat

    variables: dict[str, Any] = {}
    for key, value in _settings(record).items():
        if isinstance(value, str):
            variables[key] = value
        elif key != "no_safe_design":
            variables[key] = np.array(value, _MAT_TYPES.get(key, float))
    for key in record["beams"][0]:
        values = [beam[key] for beam in record["beams"]]
        variables[key] = np.array(values, _MAT_TYPES.get(key, float))
    failures = record.get("no_safe_design")
    if failures is not None:
        columns = ("theta_deg", "phi_deg", "lowest_limit_dbm", "proven")
        rows = [[failure[key] for key in columns] for failure in failures]
        variables["no_safe_design"] = np.array(rows, float).reshape(-1, len(columns))
        variables["safe_p_tx_dbm"] = np.array([failure["safe_p_tx_dbm"] for failure in failures], float)
    file = io.BytesIO()
    savemat(file, variables, oned_as="column")
    return file.getvalue()


def _as_header(record: Record, name: str) -> bytes:
    prefix = _c_name(name)
    macro = prefix.upper()
    beams = record["beams"]
    side = side_of(record)
    each_beam = f"[{macro}_BEAM_COUNT]"
    each_element = f"[{macro}_{side.upper()}_COUNT]"

    def table(c_type: str, key: str, shape: str, rows: list[Any]) -> str:
        lines = [f"    {_c_value(row)}," for row in rows]
        return "\n".join([f"static const {c_type} {prefix}_{key}{shape} = {{", *lines, "};\n"])

    c_types = {
        "codes": _c_type_for_codes(1 << record["bits"]),
        "gain_codes": _c_type_for_codes(record.get("gain_count", 1)),
        "phases_deg": "float",
        "vga_gains": "uint8_t",
        "attenuators": "uint8_t",
    }
    parts = [
        "/* A beam table from fdbf. `fdbf verify` reads the settings below and the table of codes.",
        f"   settings: {json.dumps(_settings(record))} */",
        f"#ifndef {macro}_H\n#define {macro}_H\n\n#include <stdint.h>\n",
        f"#define {macro}_BEAM_COUNT {len(beams)}",
        f"#define {macro}_{side.upper()}_COUNT {len(_ports(record))}",
        f"#define {macro}_BITS {record['bits']}\n",
        table("uint32_t", f"{side}_ports", each_element, _ports(record)),
    ]
    for key in _WIRING_COLUMNS:
        if key in record:
            parts.append(table("uint16_t", key, each_element, record[key]))
    for key in ELEMENT_COLUMNS:
        if key in beams[0]:
            parts.append(table(c_types[key], key, each_beam + each_element, [beam[key] for beam in beams]))
    for figure in (*BEAM_FIGURES, "eirp_dbm", *READ_FIGURES):
        if figure in beams[0]:
            literals = [f"{beam[figure]:.{_FIGURE_DECIMALS}f}f" for beam in beams]
            parts.append(table("float", figure, each_beam, literals))
    if "p_tx_dbm" in beams[0]:
        # A backed-off beam has next to no margin, so its power is not rounded.
        parts.append(table("double", "p_tx_dbm", each_beam, [beam["p_tx_dbm"] for beam in beams]))
    return "\n".join([*parts, "#endif\n"]).encode()


def _c_name(name: str) -> str:
    """A file's name as a C identifier, which must start with a letter."""
    identifier = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")
    return identifier if identifier[:1].isalpha() else f"beams_{identifier}"


def _c_value(value: Any) -> str:
    if isinstance(value, list):
        return "{" + ", ".join(map(str, value)) + "}"
    return str(value)


def _c_type_for_codes(count: int) -> str:
    return "uint8_t" if count <= 256 else "uint16_t"


LAYOUTS: dict[str, Layout] = {".csv": _as_csv, ".json": _as_json, ".mat": _as_mat, ".h": _as_header}
