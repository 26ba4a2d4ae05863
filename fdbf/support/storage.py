"""Write files atomically, and keep named arrays in versioned archives that hold no pickle."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fdbf.support.input_errors import InputError

_HEADER = "header"
# Many times the largest model or shard, so that a damaged or hostile archive cannot exhaust the memory.
_MAX_UNPACKED_BYTES = 2**31


@contextmanager
def atomic_write(path: str | PathLike[str]) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only if the block ends without an error."""
    target = Path(path)
    partial = target.parent / f".{target.name}.{secrets.token_hex(4)}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_archive(
    path: str | PathLike[str],
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, NDArray[Any]],
) -> None:
    """Write a NumPy .npz archive whose "header" member is JSON that names its kind and format version."""
    text = json.dumps({"kind": kind, "format_version": version, **header})
    members: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic_write(path) as file:
        np.savez_compressed(file, **members)


def read_archive(
    path: str | PathLike[str], kind: str, newest_version: int
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The header and arrays of an archive from `write_archive`. Checksums reveal a damaged file."""
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if archive.zip is None or sum(m.file_size for m in archive.zip.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError("it unpacks to more than 2 GiB")
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays.pop(_HEADER).tobytes())
        found_kind, version = header["kind"], int(header["format_version"])
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        MemoryError,
    ) as error:
        raise InputError(
            f"{path} is truncated, damaged or not an fdbf {kind} file ({error}). Copy or make it again."
        ) from error
    if found_kind != kind:
        raise InputError(f"{path} is an fdbf {found_kind} file, not a {kind} file.")
    if version > newest_version:
        raise InputError(
            f"{path} has format version {version}, and this fdbf reads up to {newest_version}. Upgrade fdbf."
        )
    return header, arrays


def archive_holds(path: Path, *names: str) -> bool:
    """Whether a file is an archive with these arrays, whatever its suffix."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {f"{name}.npy" for name in (_HEADER, *names)} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def members_under(arrays: Mapping[str, NDArray[Any]], folder: str) -> dict[str, Any]:
    """The arrays named folder/name, by name."""
    return {key.partition("/")[2]: values[()] for key, values in arrays.items() if key.startswith(f"{folder}/")}
