"""Read a beam table: any that fdbf writes, or a plain table of phases from elsewhere."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdbf.arraytypes import Integers, Reals
from fdbf.checks import checked_array, checked_integer, checked_number
from fdbf.codebook import directions
from fdbf.codebook.beams import Direction
from fdbf.codebook.writing import BEAM_FIGURES, FORMAT_VERSION
from fdbf.errors import InputError
from fdbf.readers.files import read_lines
from fdbf.readers.options import as_path
from fdbf.readers.tables import Table, read_table
from fdbf.readers.variables import SUFFIXES, read_variables
from fdbf.request import MAX_BITS

_NOT_PHASES = {"", "beam", "index", "name", "id", *BEAM_FIGURES, "p_max_dbm", "p_tx_dbm", "bits"}
_NOT_PHASES |= {*directions.THETA_NAMES, *directions.PHI_NAMES, *directions.AZIMUTH_NAMES, *directions.ELEVATION_NAMES}
_PORT_COLUMN = re.compile(r"\D*(\d+)\D*")


class StoredBeam(NamedTuple):
    """One beam's phases as they are written, and its direction if the table gives one."""

    phases: Reals
    direction: Direction | None


@dataclass(frozen=True)
class StoredCodebook:
    """A table as it was read. None stands for what it does not say.

    `p_max_dbm` is one value, or one for each receive port. `unit` is that of the beams' phases: "deg" or "rad".
    """

    beams: list[StoredBeam]
    tx_ports: Integers | None = None
    rx_ports: Integers | None = None
    bits: int | None = None
    phase_sign: int | None = None
    p_tx_dbm: float | None = None
    p_max_dbm: Reals | None = None
    fingerprint: str | None = None
    unit: str | None = None


def read_codebook(path: str | PathLike[str]) -> StoredCodebook:
    """Read by the file's suffix. Any unknown suffix is taken for delimited text, with one beam in each row."""
    file = as_path(path)
    reader = {".json": _from_json, ".h": _from_header} | dict.fromkeys(SUFFIXES, _from_variables)
    try:
        return _checked(reader.get(file.suffix.lower(), _from_table)(file))
    except InputError as error:
        if str(file) in str(error):
            raise
        raise InputError(f"{file}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{file} is damaged, cut short or not a beam table ({error!r}).") from error


def _checked(fields: Mapping[str, Any]) -> StoredCodebook:
    """A codebook from its settings and from one array for each of its columns."""

    def single(name: str) -> Any:
        values = np.unique(fields[name]) if name in fields else [None]
        if len(values) != 1:
            raise InputError(f"the beams do not all have the same {name}. Keep one table in each file.")
        return values[0]

    if checked_integer("format_version", single("format_version") or 1) > FORMAT_VERSION:
        raise InputError(
            f"its format version is newer than {FORMAT_VERSION}, the last that this fdbf reads. Upgrade fdbf."
        )
    bits = None if single("bits") is None else checked_integer("bits", single("bits"), 1, MAX_BITS)
    if single("phase_sign") not in (None, 1, -1):
        raise InputError("phase_sign must be 1 or -1.")
    phases = _phases(fields, bits)
    headings: Any = [None] * len(phases)
    if "theta_deg" in fields:
        headings = map(
            Direction, *(checked_array(name, fields[name]).ravel().tolist() for name in ("theta_deg", "phi_deg"))
        )
    ports = (
        checked_array(name, fields[name], int).ravel() if name in fields else None for name in ("tx_ports", "rx_ports")
    )
    return StoredCodebook(
        [StoredBeam(*beam) for beam in zip(phases, headings, strict=True)],
        next(ports),
        next(ports),
        bits,
        single("phase_sign") and int(single("phase_sign")),
        None if single("p_tx_dbm") is None else checked_number("p_tx_dbm", single("p_tx_dbm")),
        checked_array("p_max_dbm", fields["p_max_dbm"]).ravel() if "p_max_dbm" in fields else None,
        single("fingerprint") and str(single("fingerprint")),
        "deg" if bits or "format_version" in fields else fields.get("unit"),
    )


def _phases(fields: Mapping[str, Any], bits: int | None) -> Reals:
    """The phases, (B, M). A user may load either the codes or the phases, so the two must agree."""
    phases = np.atleast_2d(checked_array("phases_deg", fields["phases_deg"])) if "phases_deg" in fields else None
    if "codes" in fields:
        codes = np.atleast_2d(checked_array("codes", fields["codes"], int))
        if bits is None or codes.min(initial=0) < 0 or codes.max(initial=0) >= 2**bits:
            raise InputError("codes need a column named bits, and must lie between 0 and 2^bits − 1.")
        from_codes = codes * 360 / 2**bits
        # A spreadsheet may have rounded the phases for display.
        if phases is not None and (wrong := np.abs((phases - from_codes + 180) % 360 - 180) > 0.51).any():
            raise InputError(f"the codes and the phases of beam {np.argwhere(wrong)[0, 0]} disagree. One was edited.")
        phases = from_codes
    if phases is None or phases.ndim != 2 or phases.size == 0:
        raise InputError("it holds no table of phases, with one beam in each row.")
    return phases


def _from_json(path: Path) -> dict[str, Any]:
    record = json.loads("\n".join(read_lines(path)))
    beams = record.pop("beams", None) if "beams" in record else [record]
    columns = ("theta_deg", "phi_deg", "codes", "phases_deg")
    return record | {name: [beam[name] for beam in beams] for name in columns if name in beams[0]}


def _from_header(path: Path) -> dict[str, Any]:
    text = "\n".join(read_lines(path))
    fields = json.loads(re.findall(r"settings: (\{.*\}) \*/", text)[0])
    for name in ("tx_ports", "codes", "phases_deg", "theta_deg", "phi_deg"):
        body = re.findall(rf"_{name}\[[^=;]*=\s*(\{{[^;]*\}});", text)[0]
        fields[name] = json.loads(re.sub(r",\s*\}", "}", body).translate(str.maketrans("{}", "[]", "f")))
    return dict(fields)


def _from_variables(path: Path) -> dict[str, Any]:
    fields: dict[str, Any] = dict(read_variables(path))
    if len(fields) == 1 and "codes" not in fields:
        return {"phases_deg": next(iter(fields.values()))}
    if "format_version" in fields and path.suffix.lower() == ".mat":
        import h5py
        from scipy.io import loadmat

        # The fingerprint is text, which the reader of numeric variables passes over.
        if h5py.is_hdf5(path):
            return fields
        fields |= {
            name: text for name, text in loadmat(path, variable_names=["fingerprint"]).items() if name == "fingerprint"
        }
    return fields


def _from_table(path: Path) -> dict[str, Any]:
    table = read_table(path)
    if not table.names:
        return {"phases_deg": _columns(table, range(table.width))}
    fields: dict[str, Any] = {}
    for name in ("format_version", "bits", "phase_sign", "p_tx_dbm"):
        if table.find(name) is not None:
            fields[name] = table.require(name)
    if (index := table.find("fingerprint")) is not None:
        fields["fingerprint"] = [row.cells[index].removeprefix("fdbf-") for row in table.rows]
    if headings := directions.directions_in(table):
        fields["theta_deg"], fields["phi_deg"] = zip(*headings, strict=True)

    limits, codes, phases = (_numbered(table, rf"{name}_?(\d+)") for name in ("p_max_dbm", "code", "phase_deg"))
    if limits:
        fields["rx_ports"] = list(limits)
    if limit_columns := list(limits.values()) or [i for i, name in enumerate(table.names) if name == "p_max_dbm"]:
        fields["p_max_dbm"] = np.unique(_columns(table, limit_columns), axis=0)
        if len(fields["p_max_dbm"]) > 1:
            raise InputError("the beams do not all have the same p_max_dbm. Keep one table in each file.")
    if codes:
        fields["tx_ports"], fields["codes"] = list(codes), _columns(table, codes.values())
        if phases:
            fields["phases_deg"] = _columns(table, [phases[port] for port in codes])
        return fields
    rest = [
        i for i, name in enumerate(table.names) if name not in _NOT_PHASES | fields.keys() and i not in limits.values()
    ]
    if len(numbered := _numbered(table, _PORT_COLUMN.pattern)) == len(rest):
        fields["tx_ports"] = list(numbered)
    for unit in ("deg", "rad"):
        if any(re.search(rf"(?:^|_){unit}", table.names[index]) for index in rest):
            fields["unit"] = unit
    return fields | {"phases_deg": _columns(table, rest)}


def _numbered(table: Table, pattern: str) -> dict[int, int]:
    """The index of each column whose name is the pattern with a port number, by that number."""
    matches = [
        (int(match[1]), index) for index, name in enumerate(table.names) if (match := re.fullmatch(pattern, name))
    ]
    if len(dict(matches)) != len(matches):
        raise InputError("two columns name the same port.")
    return dict(matches)


def _columns(table: Table, indices: Any) -> Reals:
    return np.array([table.column(index) for index in indices]).T
