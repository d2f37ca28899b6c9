"""Read a user's preamble from a file."""

from pathlib import Path

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError, unknown
from ..._files import StrPath
from ..containers.arrays import read_contents
from .opening import ARRAY_ENDINGS, map_npy, open_recording, split_name
from .sample_types import RAW_ENDINGS

_LONGEST = 1 << 16  # far beyond any preamble, so that `FrameFormat` words the limit


def read_preamble(path: StrPath) -> Array:
    """The vector in an `.npy`, `.npz`, `.mat` or raw file. "FILE:NAME" chooses a variable."""
    file, name = split_name(path)
    suffix = file.suffix.lower()
    if suffix in ARRAY_ENDINGS:
        return _variable(file, name)
    if suffix == ".npy":
        mapped = map_npy(file)
        _check_length(path, mapped.size)
        return np.array(mapped)
    if suffix not in RAW_ENDINGS:
        raise OtfsError(f"{path}: a preamble's file must end in .npy, .npz, .mat or .cf32")
    recording = open_recording(file)
    _check_length(path, recording.sample_count)
    return np.concatenate([np.zeros(0, complex), *recording])


def _check_length(path: StrPath, count: int | None) -> None:
    if count is None or count > _LONGEST:
        raise OtfsError(f"{path}: is too long for a preamble")


def _variable(file: Path, name: str | None) -> Array:
    arrays = read_contents(file).arrays
    if name is not None:
        if name not in arrays:
            raise unknown(f"{file}: variable", name, arrays)
        return arrays[name]
    vectors = [key for key, value in arrays.items() if value.squeeze().ndim == 1]
    found = [key for key in vectors if "preamble" in key.lower()] or vectors
    if not found:
        raise OtfsError(f"{file}: holds no vector to serve as the preamble")
    if len(found) > 1:
        raise OtfsError(
            f"{file}: {' and '.join(found)} could each be the preamble; choose one, as in "
            f"{file}:{found[0]}"
        )
    return arrays[found[0]]
