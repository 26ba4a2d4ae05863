"""The numeric variables in a MATLAB or NumPy file. Nothing is ever unpickled."""

import math
import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbf.readers.text.account import is_note, record, renamed_in, stated
from fdbf.readers.text.files import check_file, check_size
from fdbf.readers.text.formats import format_of
from fdbf.support.input_errors import InputError, warn

Variables = dict[str, NDArray[Any]]
_PICKLED = "pickled Python objects, which are never loaded"
_UNREAD_SHOWN = 6


class Workspace(NamedTuple):
    """A file's numeric variables, and what each one is that was passed over but could hold numbers."""

    variables: Variables
    unread: dict[str, str]

    def unread_note(self) -> str:
        """A sentence for an error message, or nothing."""
        listed = "; ".join(f"'{name}' is {kind}" for name, kind in list(self.unread.items())[:_UNREAD_SHOWN])
        return listed and f" Not read: {listed}. Save the values as a plain numeric array{self._example()}."

    def _example(self) -> str:
        is_network = any("sparameters" in kind for kind in self.unread.values())
        return ", as with S = s.Parameters and freq_hz = s.Frequencies" if is_network else ""


def read_variables(path: Path) -> Variables:
    """Each numeric variable by name, with its axes as its author saw them. Struct fields are named "s.field"."""
    return read_workspace(path).variables


def read_workspace(path: Path) -> Workspace:
    """The numeric variables, and those that cannot be read. A file with only the latter is refused."""
    check_file(path)
    found = Workspace({}, {})
    try:
        _reader_of(path)(path, found)
    except InputError:
        raise
    except Exception as error:
        # Each parser has its own errors for a damaged file.
        raise InputError(f"{path} is damaged, cut short or not a {path.suffix} file ({error}).") from error
    if found.unread and not found.variables:
        raise InputError(f"{path} holds no numeric array.{found.unread_note()}")
    return found._replace(variables=as_stated(path, found.variables))


def as_stated(path: Path, found: dict[str, Any]) -> dict[str, Any]:
    """The variables under the names that the user gives them, as for the columns of a table. Notes are left out."""
    renamed = {}
    for own_name, values in found.items():
        name = own_name
        if meaning := _stated_meaning(path, own_name):
            record(path, own_name, f"read as {meaning}")
            if is_note(meaning):
                continue
            name = meaning.removeprefix("-")
            renamed_in(path)[name] = own_name
            if meaning.startswith("-"):
                # A float factor keeps unsigned integers from wrapping round.
                values = np.multiply(values, -1.0)
        if name in renamed:
            raise InputError(f"{path}: columns gives a second variable the name '{name}'. Set the other to note.")
        renamed[name] = values
    return renamed


def _stated_meaning(path: Path, name: str) -> str | None:
    """A struct's field goes by its full name or by its own, and a whole struct can be set aside."""
    if not name:
        return None
    struct, _, field = name.rpartition(".")
    meaning = stated(path, name)
    if struct and not meaning:
        meaning = stated(path, field)
    if struct and not meaning and (meaning := _stated_meaning(path, struct)) and not is_note(meaning):
        raise InputError(f"{path}: columns names '{struct}', which is a struct. Name a field, such as '{name}'.")
    return meaning


def _reader_of(path: Path) -> Callable[[Path, Workspace], None]:
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return _read_npy
    if start.startswith(b"PK"):
        return _read_npz
    if re.match(rb"\x80[\x02-\x05]", start):
        raise InputError(f"{path} holds {_PICKLED}. Save a plain numeric array.")
    if re.fullmatch(rb"(?!MATLAB)[\t-~]+", start):
        raise InputError(f"{path} is text, and not a binary {path.suffix} file. Set file_format to text.")
    if format_of(path) != "matlab":
        raise InputError(f"{path} is damaged or not a {path.suffix} file: it does not start as NumPy's files do.")
    import h5py

    return _read_hdf5 if h5py.is_hdf5(path) else _read_mat


def _read_npy(path: Path, found: Workspace) -> None:
    # Mapping the file checks the header's shape against the file's size before anything is allocated.
    _add_unless_pickled(found, path.stem, lambda: np.array(np.load(path, mmap_mode="r", allow_pickle=False)))


def _read_npz(path: Path, found: Workspace) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
    with path.open("rb") as file, np.load(file, allow_pickle=False) as members:
        for name in members:
            _add_unless_pickled(found, name, partial(members.get, name))


def _add_unless_pickled(found: Workspace, name: str, load: Callable[[], Any]) -> None:
    try:
        value = load()
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        found.unread[name] = f"made of {_PICKLED}"
        return
    if _is_numeric(value):
        found.variables[name] = value
    elif isinstance(value, np.ndarray):
        for field in value.dtype.names or ():
            _add_unless_pickled(found, f"{name}.{field}", partial(value.__getitem__, field))


def _read_mat(path: Path, found: Workspace) -> None:
    from scipy import io, sparse

    def collect(name: str, value: Any) -> None:
        if sparse.issparse(value):
            check_size(path, 16 * math.prod(value.shape))
            value = value.toarray()
        if _is_numeric(value):
            found.variables[name] = value
        elif isinstance(value, io.matlab.MatlabOpaque):
            own_name, _, kind = (part.decode("latin1") for part in value[0].item()[:3])
            found.unread[own_name or name] = _object_of(kind)
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                collect(f"{name}.{field}", value.flat[0][field])
        elif isinstance(value, np.ndarray) and value.dtype.hasobject:
            found.unread[name] = "an array of structs" if value.dtype.names else "a cell array"

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", io.matlab.MatReadWarning)
        # One variable at a time, because SciPy gives every object the same name and cannot list a file that has one.
        is_version_4 = io.matlab.matfile_version(file)[0] == 0
        pieces = [file] if is_version_4 else [piece for name, piece in io.matlab.varmats_from_mat(file) if name]
        size = 0
        for piece in pieces:
            with suppress(TypeError):
                size += 8 * sum(math.prod(shape) for _, shape, _ in io.whosmat(piece))
            check_size(path, size)
            piece.seek(0)
            for name, value in io.loadmat(piece).items():
                if not name.startswith("__"):
                    collect(name, value)


def _read_hdf5(path: Path, found: Workspace) -> None:
    """MATLAB v7.3 reverses the axes, and stores a complex number as a pair named real and imag."""
    import h5py

    def collect(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.external or item.is_virtual:
            return
        name = name.replace("/", ".")
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode("latin1") if isinstance(kind, bytes) else kind
        if kind in ("char", "logical") or "MATLAB_empty" in item.attrs:
            return
        # An object is stored as a few integers that point into the file.
        if "MATLAB_object_decode" in item.attrs or item.dtype.hasobject:
            found.unread[name] = "a cell array" if kind in ("cell", "") else _object_of(kind)
            return
        check_size(path, item.nbytes + sum(value.nbytes for value in found.variables.values()))
        value = np.asarray(item[()])
        if value.dtype.names == ("real", "imag"):
            value = value["real"] + 1j * value["imag"]
        if _is_numeric(value):
            # h5py writes the axes as Python has them, and leaves none of MATLAB's marks.
            is_reversed = bool(kind or file.userblock_size) or item.dtype.names == ("real", "imag")
            found.variables[name] = value.T if is_reversed else value
            if not (kind or file.userblock_size) and value.ndim > 1 and value.size not in value.shape:
                warn(
                    f"{path} is HDF5 that MATLAB did not write, so the order of the axes of '{name}' is in doubt. It "
                    f"was read with shape {found.variables[name].shape}. If its rows transmit, set transpose."
                )

    with h5py.File(path, "r") as file:
        file.visititems(collect)


def _object_of(kind: str) -> str:
    return f"a MATLAB object of class {kind}"


def _is_numeric(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iufc"
