"""The arrays in a user's file, whatever its container. Nothing is unpickled or run."""

import functools
import math
import struct
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from .hdf5 import read_hdf5
from .octave_text import decode_text, read_octave_text
from .values import (
    STRING,
    LargeSparse,
    Stored,
    Unreadable,
    Wanted,
    flatten,
    from_sparse,
    load_needed,
)

_HDF5 = b"\x89HDF\r\n\x1a\n"
_RESAVE = "in Octave, load it and save with -v7"
_FOREIGN = {
    b"Octave-1-": f"is in Octave's own binary format; {_RESAVE}",
    b"\x1f\x8b": f"is compressed with gzip, as by Octave's save -zip; unpack it, or {_RESAVE}",
    b"\x93NUMPY": "is an .npy file, which holds one array; save all of them with numpy.savez",
    b"\x80": "is a Python pickle, which is not safe to load; save the arrays with numpy.savez",
}


@dataclass
class Contents:
    """Arrays by name, and for each other variable what it is and how to save it."""

    from_matlab: bool
    arrays: dict[str, Array] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    sparse: dict[str, Any] = field(default_factory=dict)  # those of them that are sparse matrices


def read_contents(path: Path, wanted: Wanted = lambda name: True) -> Contents:
    """The container is told by its first bytes, and never by its name."""
    try:
        values, from_matlab = _load(path, wanted)
        contents = Contents(from_matlab)
        for name, value in flatten(values):
            if isinstance(value, LargeSparse):
                contents.sparse[name] = value.matrix
            if isinstance(value, Unreadable):
                contents.unreadable[name] = value.what
            else:
                contents.arrays[name] = value
    except OtfsError:
        raise
    except Exception as error:  # the readers raise many types on damaged files
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise OtfsError(f"cannot read {path}: {cause}") from error
    return contents


def _load(path: Path, wanted: Wanted) -> tuple[dict[str, Any], bool]:
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"PK"):
        return _npz(path, wanted), False
    if _HDF5 in (head[:8], head[512:520]):
        return read_hdf5(path, head.startswith(b"MATLAB"), wanted)
    if head[126:128] in (b"IM", b"MI") or _is_version_4(head):
        return _mat(path, wanted), True
    for start, what in _FOREIGN.items():
        if head.startswith(start):
            raise OtfsError(f"{path}: {what}")
    text = decode_text(head)
    if "# name:" in text or "# Created by Octave" in text:
        return read_octave_text(decode_text(path.read_bytes())), True
    if not head:
        what = "it is empty"
    elif head.startswith(b"MATLAB"):
        what = "it ends within its header"
    elif "".join(text.split()).isprintable() and "\ufffd" not in text:
        what = "it is text without names, as from save -ascii; save the variables with -v7"
    else:
        what = "for raw samples, use `otfs-deploy receive`"
    raise OtfsError(f"{path}: is not an .npz, MATLAB, Octave or HDF5 file; {what}")


def _is_version_4(head: bytes) -> bool:
    """It has no signature. A variable starts with its type, size and the length of its name."""
    for order in "<>" if len(head) > 21 else "":
        kind, _, _, imaginary, length = struct.unpack(f"{order}5I", head[:20])
        if kind < 1053 and imaginary < 2 and 1 < length < 256 and head[20:21].isalpha():
            return True
    return False


def _npz(path: Path, wanted: Wanted) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if any(member.endswith("data.pkl") for member in archive.namelist()):
            raise OtfsError(f"{path}: is a PyTorch pickle; save the arrays with numpy.savez")
        listed = {
            each.filename.removesuffix(".npy"): Stored(
                each.file_size // 8, functools.partial(_npy, archive, each.filename)
            )
            for each in archive.infolist()
        }
        return load_needed(listed, wanted)


def _npy(archive: zipfile.ZipFile, member: str) -> Any:
    with archive.open(member) as file:
        try:
            return _from_numpy(np.lib.format.read_array(file))
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            return Unreadable("a pickled object; save it as arrays of numbers")


def _mat(path: Path, wanted: Wanted) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    try:
        sizes = {
            name: 0 if kind == "sparse" else math.prod(shape)
            for name, shape, kind in whosmat(str(path), appendmat=False)
        }
    except (TypeError, ValueError):  # SciPy cannot list a file with objects, though it loads one.
        sizes = {}
    listed = load_needed({name: Stored(size, list) for name, size in sizes.items()}, wanted)
    found = {name: each for name, each in listed.items() if isinstance(each, Unreadable)}
    names = [name for name in listed if name not in found] if found else None
    for name, value in loadmat(str(path), appendmat=False, variable_names=names).items():
        if type(value).__name__ == "MatlabOpaque" and value.dtype.names[0] == "s0":
            name = value["s0"].item().decode()  # SciPy lists every object as "None"
        if not name.startswith("__"):
            found[name] = _from_numpy(value)
    return found


def _from_numpy(value: Any) -> Any:
    kind = type(value).__name__
    if kind == "MatlabFunction":
        return Unreadable("a function handle; save its values")
    if kind == "MatlabOpaque":
        return STRING
    if hasattr(value, "toarray"):
        return from_sparse(value)
    if not isinstance(value, np.ndarray):
        return Unreadable(f"of type {kind}; save it as an array of numbers")
    if value.dtype.names:
        return {name: _from_numpy(value[name]) for name in value.dtype.names}
    if value.dtype.kind == "O":
        return [_from_numpy(each) for each in value.ravel(order="F")]
    return value
