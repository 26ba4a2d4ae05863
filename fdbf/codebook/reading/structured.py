"""Parse JSON, a C header or a file of variables into fields: a record's settings, and one array for each column."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from fdbf.codebook.reading.foreign import recognised
from fdbf.codebook.reading.quantities import Fields, quantity_of
from fdbf.codebook.record import ELEMENT_COLUMNS, READ_FIGURES, TEXT_SETTINGS, side_of
from fdbf.errors import InputError
from fdbf.readers.text.account import renamed_in
from fdbf.readers.text.delimited import parse_number
from fdbf.readers.text.files import read_lines
from fdbf.readers.text.formats import format_of
from fdbf.readers.variables import as_stated, read_variables

_BEAM_SETTINGS = ("theta_deg", "phi_deg", "p_tx_dbm")
_BEAM_COLUMNS = (*_BEAM_SETTINGS, *ELEMENT_COLUMNS, *READ_FIGURES)


def json_fields(path: Path, receive: bool = False) -> Fields:
    """From a codebook, from the one design that `fdbf design --json` prints, or from lists from elsewhere."""
    document = json.loads("\n".join(read_lines(path)))
    document = document if isinstance(document, dict) else {"beams": document}
    document.pop("no_safe_design", None)
    if document.keys() & {"TX_beam_list", "RX_beam_list"}:
        raise InputError("it is a BBox's nested beam list, which is not read. Save its beams as the BBox's CSV.")
    if "beams" not in document:
        return recognised(as_stated(path, _flattened("", document)), receive, path)
    columns = _flattened("", document.pop("beams"))
    if "" in columns:
        columns = {_lone_key("", columns[""]): columns[""]}
    settings = _flattened("", document)
    if twice := [
        name for name in settings.keys() & columns.keys() if name not in _BEAM_SETTINGS and quantity_of(name).key
    ]:
        raise InputError(f"{twice[0]} is given for the whole table and for each beam. Keep one.")
    return recognised(as_stated(path, _merged(settings, columns)), receive, path)


def _flattened(name: str, value: Any) -> Fields:
    """Nested objects as dotted names, and lists of objects as a list for each name. Text may be a complex number."""
    if isinstance(value, dict):
        parts = [_flattened(f"{name}.{key}".removeprefix("."), item) for key, item in value.items()]
        return {key: item for part in parts for key, item in part.items()}
    if isinstance(value, list) and any(isinstance(item, dict | list | str) for item in value):
        parts = [_flattened(name, item) for item in value]
        keys = dict.fromkeys(key for part in parts for key in part)
        # A remark may be missing from some beams, but not a number.
        return {
            key: [part[key] for part in parts]
            for key in keys
            if not all(isinstance(part.get(key), str | None) for part in parts) or all(key in part for part in parts)
        }
    number = parse_number(value) if isinstance(value, str) else None
    return {name: number if isinstance(number, complex) else value}


def _lone_key(name: str, values: Any) -> str:
    """The key of a file's only table: weights if it is complex, and else phases unless its name says otherwise."""
    if np.iscomplexobj(values):
        return "weights"
    key, label = quantity_of(name)
    # A .npy file's variable has the file's name, such as low_gain, so any other word leaves the question open.
    # The unit is left to the user and to the values, as it is for a table with no name.
    return key if key and not label and key not in ("weights", "phases_in_deg") else "phases"


def header_fields(path: Path, receive: bool = False) -> Fields:
    """From the comment that holds the settings, and from the arrays that a compiler would see."""
    text = "\n".join(read_lines(path))
    settings = json.loads(re.findall(r"settings: (\{.*\}) \*/", text)[0])
    code = re.sub(r"/\*.*?\*/|//[^\n]*", "", text, flags=re.DOTALL)
    arrays = re.findall(r"(\w+)\[[^=;]*=\s*(\{[^;]*\});", code)
    ports = f"{side_of(settings)}_ports"
    prefix = next((name.removesuffix(ports) for name, _ in arrays if name.endswith(f"_{ports}")), None)
    bodies = {name.removeprefix(prefix or ""): body for name, body in arrays}
    if len(bodies) < len(arrays):
        raise InputError("an array is defined twice. Keep one table in each file.")
    columns = {
        name: json.loads(re.sub(r",\s*\}", "}", bodies[name]).translate(str.maketrans("{}", "[]", "f")))
        for name in (ports, *_BEAM_COLUMNS)
        if name in bodies or name in (ports, "codes")
    }
    columns["tx_ports"] = columns.pop(ports)
    return _merged(settings, columns)


def _merged(settings: Fields, columns: Fields) -> Fields:
    if "p_tx_dbm" in settings and any(power != settings["p_tx_dbm"] for power in columns.get("p_tx_dbm", ())):
        raise InputError("p_tx_dbm is given for the whole table and for each beam, and they disagree.")
    return settings | columns


def variable_fields(path: Path, receive: bool = False) -> Fields:
    """From a MATLAB or NumPy file. A lone variable is a table of phases or weights, unless its name says otherwise."""
    fields: Fields = dict(read_variables(path))
    if len(fields) == 1 and not fields.keys() & {"codes", "gain_codes", *renamed_in(path)}:
        ((name, values),) = fields.items()
        return {_lone_key(name, values): values}
    if "format_version" in fields and format_of(path) == "matlab":
        import h5py
        from scipy.io import loadmat

        # The reader of numeric variables passes over text.
        if not h5py.is_hdf5(path):
            texts = loadmat(path, variable_names=TEXT_SETTINGS)
            fields |= {name: texts[name] for name in TEXT_SETTINGS if name in texts}
    return recognised(fields, receive, path)
