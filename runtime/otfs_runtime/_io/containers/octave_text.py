"""Octave's text format, which is what its `save` writes by default."""

import math
import re
from collections import deque
from typing import Any

import numpy as np

from ..._arrays import Array
from .values import MAX_EXPANDED, TOO_LARGE, Unreadable, from_sparse

_KEY = re.compile(r"[#%]\s*([\w ]+):\s*(.*)")
_NUMERIC = re.compile(r"(scalar|matrix|bool|complex)$")


def decode_text(content: bytes) -> str:
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return content.decode("utf-16" if is_wide else "utf-8-sig", "replace")


def read_octave_text(text: str) -> dict[str, Any]:
    lines = deque(line.strip() for line in re.split(r"\r\n|\r|\n", text))
    found = {}
    while _seek_name(lines):
        name, value = _variable(lines)
        found[name] = value
    if not found:
        raise ValueError("it is an Octave text file with no variables")
    return found


def from_range(first: float, last: float, step: float) -> Array | Unreadable:
    count = max(math.floor((last - first) / step + 1e-9) + 1, 0) if step else int(last)
    return first + step * np.arange(count)[None] if count <= MAX_EXPANDED else TOO_LARGE


def _key(line: str) -> tuple[str, str]:
    match = _KEY.match(line)
    return (match[1], match[2]) if match else ("", "")


def _seek_name(lines: deque[str]) -> bool:
    while lines and _key(lines[0])[0] != "name":
        lines.popleft()
    return bool(lines)


def _variable(lines: deque[str]) -> tuple[str, Any]:
    name = _key(lines.popleft())[1]
    keys: dict[str, str] = {}
    body = []
    while lines and _key(lines[0])[0] != "name":
        line = lines.popleft()
        key, value = _key(line)
        if key == "ndims":
            while lines and not lines[0]:
                lines.popleft()
            value = lines.popleft() if lines else ""
        if key:
            keys[key] = value
        elif line and (line[0] not in "#%" or "string" in keys.get("type", "")):
            body.append(line)
    try:
        return name, _value(keys, body, lines)
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise ValueError(f"the variable {name} is damaged or cut short ({error})") from error


def _value(keys: dict[str, str], body: list[str], lines: deque[str]) -> Any:
    kind = keys["type"].removeprefix("global ")
    sizes = keys["ndims"].split() if "ndims" in keys else [keys.get("rows"), keys.get("columns")]
    shape = tuple(int(each or 1) for each in sizes)
    if kind == "cell":
        return [value for _, value in _children(lines, math.prod(shape))]
    if kind.endswith("struct") or kind == "class":
        return dict(_children(lines, int(keys["length"])))
    if kind.endswith("string"):
        return np.array("".join(body))
    if kind.endswith("range"):
        return from_range(*_numbers(body, False)[:3])
    if not _NUMERIC.search(kind) or kind == "permutation matrix":
        # A function handle is followed by the variables that it has captured.
        _children(lines, int(keys.get("length", 0)) if kind == "function handle" else 0)
        return Unreadable(f"an Octave {kind}; save its values as arrays")
    is_complex = "complex" in kind
    if "diagonal" in kind and math.prod(shape) > MAX_EXPANDED:
        return TOO_LARGE
    if "sparse" in kind:
        from scipy.sparse import coo_matrix

        entries = _numbers(body, False).reshape(int(keys["nnz"]), 3 + is_complex)
        values = entries[:, 2] + 1j * entries[:, 3] if is_complex else entries[:, 2]
        rows, columns = entries[:, :2].T.astype(int) - 1
        return from_sparse(coo_matrix((values, (rows, columns)), (shape[0], shape[1])))
    numbers = _numbers(body, is_complex)
    if "diagonal" in kind:
        array = np.zeros(shape, numbers.dtype)
        np.fill_diagonal(array, numbers)
        return array
    return numbers.reshape(shape, order="F" if "ndims" in keys else "C")


def _children(lines: deque[str], count: int) -> list[tuple[str, Any]]:
    found: list[tuple[str, Any]] = []
    for _ in range(count):
        if not _seek_name(lines):
            raise ValueError(f"it has {len(found)} of its {count} elements")
        found.append(_variable(lines))
    return found


def _numbers(body: list[str], is_complex: bool) -> Array:
    text = " ".join(body).replace("NA", "NaN")
    if "(" in text:
        text = text.translate(str.maketrans("(,)", "   "))
    numbers = np.array(text.split(), float)
    return numbers.view(complex) if is_complex else numbers
