"""Find the far field of each transmit port: in an index, a folder or a list of files, or in one file of variables."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from fdbf.readers import variables
from fdbf.readers.geometry.element_index import is_element_index, port_labels, read_element_index
from fdbf.readers.patterns.far_field_files import FarField, read_far_field
from fdbf.readers.ports.matching import match_rows
from fdbf.readers.text.files import check_file
from fdbf.readers.text.folders import fields_of
from fdbf.readers.text.formats import FAR_FIELDS, VARIABLES, format_by_name, format_of
from fdbf.readers.text.vocabulary import ELEMENT
from fdbf.support.arraytypes import Integers, Reals
from fdbf.support.input_errors import InputError, warn

_COMPONENT = re.compile(r"(?:r?e|f|field)_?(theta|phi)")


def index_of(source: object) -> Path | None:
    """The HFSS index that the `patterns` option names, or the one in the folder that it names."""
    if not isinstance(source, Path) or format_of(source) in (*FAR_FIELDS, *VARIABLES):
        return None
    indexes = [
        path for path in (sorted(source.glob("*.txt")) if source.is_dir() else [source]) if is_element_index(path)
    ]
    if len(indexes) > 1:
        raise InputError(f"{source} holds several indexes: {indexes[0].name}, {indexes[1].name}. Name one as patterns.")
    return indexes[0] if indexes else None


def read_pattern_set(
    source: Path | list[Path], tx_ports: Integers, port_names: list[str], frequency_ghz: float | None
) -> FarField:
    """The transmit ports' fields, in order. `port_names` has an entry for each port of the network, if there is one."""
    if isinstance(source, Path) and format_of(source) in VARIABLES:
        return _from_variables(source, tx_ports, port_names)
    files = _files_for(source, tx_ports, port_names)
    fields = {path: read_far_field(path, frequency_ghz) for path in dict.fromkeys(files)}
    theta, phi, _ = fields[files[0]]
    for path, field in fields.items():
        if not (np.array_equal(field.theta_deg, theta) and np.array_equal(field.phi_deg, phi)):
            raise InputError(f"{path} and {files[0].name} have different angles. Export every element on one grid.")
    return FarField(theta, phi, np.array([fields[path].parts for path in files]))


def _files_for(source: Path | list[Path], tx_ports: Integers, port_names: list[str]) -> list[Path]:
    if isinstance(source, list):
        return [source[row] for row in _rows_in_order("The list of patterns", len(source), tx_ports, port_names)]
    if path := index_of(source):
        index = read_element_index(path)
        labels = port_labels(path, index, port_names, len(port_names) or tx_ports.size)
        return [_beside(path, index.files[row]) for row in match_rows(path, labels, tx_ports, port_names)]
    if format_of(source) == "folder" or ("*" in source.name and not source.exists()):
        wanted = re.sub(r"\{.+?\}", "*", source.name.replace("[", "[[]"))
        folder, wanted = (source, "*") if source.is_dir() else (source.parent, wanted)
        if not (files := sorted(path for path in folder.glob(wanted) if format_of(path) in FAR_FIELDS)):
            raise InputError(f"{source} holds no .ffd or .ffs file.")
        rows = match_rows(source, _labels(source, files, port_names), tx_ports, port_names, may_count_elements=True)
        return [files[row] for row in rows]
    check_file(source)
    if format_of(source) not in FAR_FIELDS:
        raise InputError(
            f"{source} is not a form of patterns that fdbf reads: .ffd or .ffs files, their folder, HFSS's index of "
            "them (Source Name, File Name, X, Y, Z), .npz or .mat."
        )
    if tx_ports.size > 1:
        warn(f"{source.name} is taken for every element. For a pattern each, give their folder or index.")
    return [source] * tx_ports.size


def _beside(index: Path, name: str) -> Path:
    """An index names its files without a suffix, and sometimes with the folder of the machine that wrote it."""
    name = re.split(r"[\\/]", name)[-1]
    return index.parent / (name if format_by_name(name) in FAR_FIELDS else f"{name}.ffd")


def _labels(source: Path, files: list[Path], port_names: list[str]) -> list[str]:
    """Each file's port: the longest port name in its name, or else the one number in which the names differ."""
    patterns = {name: re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", re.I) for name in port_names}
    patterns = {name: pattern for name, pattern in patterns.items() if any(map(str.isalpha, name))}
    named = [max((n for n, found in patterns.items() if found.search(p.stem)), key=len, default="") for p in files]
    if all(named):
        return named
    with suppress(InputError):
        if len(fields := fields_of(files[0].parent, files)) == 1:
            return fields[0].cells
    if len(files) == 1 and (numbers := re.findall(r"\d+", files[0].stem)):
        return numbers[-1:]
    raise InputError(
        f"The names in {source} do not say which port each pattern is for ({files[0].name}, {files[-1].name}). They "
        "must hold the ports' names, or differ in one number. Pick some with a *, or list the files in port order."
    )


def _rows_in_order(what: str, count: int, tx_ports: Integers, port_names: list[str]) -> Integers:
    if count == tx_ports.size:
        return np.arange(count)
    if count != len(port_names):
        every = f", of {len(port_names)} ports" if port_names else ""
        raise InputError(f"{what}: the patterns describe {count} elements, but {tx_ports.size} transmit{every}.")
    return tx_ports - 1


def _from_variables(path: Path, tx_ports: Integers, port_names: list[str]) -> FarField:
    found = {name.lower().rpartition(".")[2]: value for name, value in variables.read_variables(path).items()}
    tables = {name: value for name, value in found.items() if value.ndim == 3}
    components = {match[1]: value for name, value in tables.items() if (match := _COMPONENT.fullmatch(name))}
    chosen = [components["theta"], components["phi"]] if len(components) == 2 else list(tables.values())
    theta = _angles(found, "theta")
    phi = _angles(found, "phi")
    if theta is None or phi is None or len(chosen) != max(len(components), 1):
        raise InputError(
            f"{path} must hold theta_deg, phi_deg and one table of shape (elements, θ, φ), or e_theta and e_phi, "
            f"but has {', '.join(found)}."
        )
    if all(table.dtype.kind != "c" for table in chosen):
        raise InputError(f"{path} holds real patterns, which have no phase. Export the complex far field.")
    grid = (theta.size, phi.size)
    shapes = {table.shape for table in chosen}
    if len(shapes) > 1 or grid not in (chosen[0].shape[1:], chosen[0].shape[:2]):
        raise InputError(
            f"{path} holds patterns of shape {' and '.join(map(str, shapes))}, but they must be "
            f"(elements, {theta.size} values of θ, {phi.size} values of φ), or have the elements last."
        )
    parts = np.stack(chosen, axis=-1).astype(complex)
    parts = parts if parts.shape[1:3] == grid else np.moveaxis(parts, 2, 0)
    if not (np.isfinite(parts).all() and np.isfinite(theta).all() and np.isfinite(phi).all()):
        raise InputError(f"{path} holds NaN or infinity. Export the patterns again.")
    for name in found:
        if re.fullmatch(f"{ELEMENT}s?", name) and found[name].size == len(parts):
            labels = [f"{port:g}" for port in found[name].ravel()]
            rows = match_rows(path, labels, tx_ports, port_names, may_count_elements="port" not in name)
            return FarField(theta, phi, parts[rows])
    return FarField(theta, phi, parts[_rows_in_order(str(path), len(parts), tx_ports, port_names)])


def _angles(found: variables.Variables, name: str) -> Reals | None:
    """In degrees. A name without a unit will do if its values are too large for radians."""
    if f"{name}_rad" in found and f"{name}_deg" not in found:
        return np.round(np.degrees(found[f"{name}_rad"].real.ravel()), 9)
    angles = found.get(f"{name}_deg", found.get(name))
    if angles is None or not angles.size or (f"{name}_deg" not in found and np.abs(angles).max() < 7):
        return None
    return angles.real.ravel().astype(float)
