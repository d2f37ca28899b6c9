"""HDF5 as MATLAB (version 7.3), Octave and Python write it. The first two transpose arrays."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Array
from .octave_text import from_range
from .values import STRING, Stored, Unreadable, Wanted, from_sparse, load_needed

_DEEPEST = 16


def read_hdf5(path: Path, has_matlab_header: bool, wanted: Wanted) -> tuple[dict[str, Any], bool]:
    """The variables, and whether MATLAB or Octave wrote them."""
    import h5py

    with h5py.File(path, "r") as file:
        items = _members(file)
        marks = {mark for item in items.values() for mark in item.attrs}
        is_octave = "OCTAVE_NEW_FORMAT" in marks
        is_matlab = has_matlab_header or "MATLAB_class" in marks
        read = _octave if is_octave else _matlab if is_matlab else _python
        listed = {name: _listed(item, read, 0) for name, item in items.items()}
        return load_needed(listed, wanted), is_octave or is_matlab


def _listed(item: Any, read: Callable[[Any, int], Any], depth: int) -> Any:
    """Structs as dicts, and everything else still unread."""
    inner, is_struct = item, _is_group(item)
    if read is _octave and is_struct and "type" in item:
        inner = item["value"]
        is_struct = _is_group(inner) and item["type"][()].endswith(b"struct")
    elif read is _matlab and is_struct:
        is_struct = item.attrs.get("MATLAB_class") in ("struct", b"struct")
    if is_struct:
        return {k: _listed(v, read, depth + 1) for k, v in _members(inner, depth).items()}
    return Stored(getattr(inner, "size", None) or 0, functools.partial(read, item, depth))


def _members(group: Any, depth: int = 0) -> dict[str, Any]:
    import h5py

    if depth > _DEEPEST:
        raise ValueError(f"{group.name} is nested too deeply")
    names = [name for name in group if not name.startswith("#")]
    return {
        name: group[name]
        for name in names
        if isinstance(group.get(name, getlink=True), h5py.HardLink)
    }


def _is_group(item: Any) -> bool:
    return hasattr(item, "keys")


def _array(item: Any) -> Array:
    if item.external or item.is_virtual:
        raise ValueError(f"{item.name} is stored in another file")
    array = np.asarray(item[()])
    if array.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
        real, imag = array.dtype.names
        return np.asarray(array[real] + 1j * array[imag])
    return array


def _sparse(values: Array, rows: Any, starts: Any, height: int) -> Array | Unreadable:
    from scipy.sparse import csc_matrix

    indices, pointers = (_array(each).ravel().astype(np.int64) for each in (rows, starts))
    matrix = csc_matrix((values.ravel(), indices, pointers), (height, len(pointers) - 1))
    matrix.check_format()
    return from_sparse(matrix)


def _python(item: Any, depth: int) -> Any:
    if _is_group(item):
        return {name: _python(each, depth + 1) for name, each in _members(item, depth).items()}
    array = _array(item)
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    is_text = array.dtype.kind == "O" and all(isinstance(each, bytes) for each in array.flat)
    return array.astype("S") if is_text else array


def _matlab(item: Any, depth: int) -> Any:
    kind = item.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind == "function_handle":
        return Unreadable("a function handle; save its values")
    if "MATLAB_object_decode" in item.attrs or kind == "string":
        return STRING
    if item.attrs.get("MATLAB_empty") or depth > _DEEPEST:
        return np.zeros(0)
    if "MATLAB_sparse" in item.attrs:
        height = int(item.attrs["MATLAB_sparse"])
        if "data" not in item:
            return np.zeros(0)
        return _sparse(_array(item["data"]), item["ir"], item["jc"], height)
    if _is_group(item):
        return {name: _matlab(each, depth + 1) for name, each in _members(item, depth).items()}
    array = _array(item)
    if array.dtype.kind == "O":
        return [_matlab(item.file[reference], depth + 1) for reference in array.flat]
    if kind == "char":
        return np.array(array.T.astype("<u2").tobytes().decode("utf-16-le", "replace"))
    return array.T


def _octave(item: Any, depth: int) -> Any:
    if not _is_group(item) or "type" not in item:
        return _python(item, depth)
    kind, value = item["type"][()].decode(), item["value"]
    if kind == "cell" and _is_group(value):
        cells = {int(k[1:]): v for k, v in _members(value, depth).items() if k != "dims"}
        return [_octave(cells[index], depth + 1) for index in sorted(cells)]
    if kind.endswith("struct") and _is_group(value):
        return {name: _octave(each, depth + 1) for name, each in _members(value, depth).items()}
    if kind.startswith("sparse") and _is_group(value):
        return _sparse(_array(value["data"]), value["ridx"], value["cidx"], int(value["nr"][()]))
    if _is_group(value):
        return Unreadable(f"an Octave {kind}; save its values as arrays")
    if "OCTAVE_EMPTY_MATRIX" in value.attrs or "OCTAVE_EMPTY_MATRIX" in item.attrs:
        return np.zeros(0)
    array = _array(value)
    if kind.endswith("range"):
        return from_range(*array.item()[:3])
    if kind.endswith("string"):
        return np.array(array.T.tobytes().decode("utf-8", "replace"))
    return array.T
