"""Open a recording of IQ samples, to read it in chunks: SigMF, raw, WAV, NumPy or MATLAB."""

import json
import os
import stat
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError, check_choice, check_number
from ..._files import StrPath
from ..._radio import FrameFormat
from ..containers.variables import Variables
from .sample_types import CHUNK, RAW_ENDINGS, RAW_TYPES, Opener, SampleStream, SampleType
from .sigmf_files import ARCHIVE_ENDINGS, META, read_sigmf
from .stored_format import FORMAT_KEY, read_format
from .wav import WAV_MAGIC, read_wav_header, sample_bytes

RAW_CHOICES = (*RAW_TYPES, "wav")
ARRAY_ENDINGS = (".npz", ".mat")
_MAGIC = {".wav": WAV_MAGIC, ".npy": (b"\x93NUMPY",)}


@dataclass(frozen=True, eq=False)
class Recording:
    """An open recording. Iterate over it once, for chunks of complex samples.

    Attributes:
        frame_format: what the file says of its frames, and defaults otherwise. If the file states
            only its own sample rate, that is the format's too.
        sample_count: None for a pipe or a device, which has no known end.
        sample_rate: the rate of these samples in Hz, for `Receiver(recording_rate=)`. None if the
            file does not state it.
    """

    frame_format: FrameFormat
    _chunks: Iterable[Array]  # a file that states a rate and a length can be read again
    sample_count: int | None = None
    sample_rate: float | None = None
    _states_format: bool = False
    _files: tuple[Path, ...] = ()

    def __iter__(self) -> Iterator[Array]:
        return self._reading

    @cached_property
    def _reading(self) -> Iterator[Array]:
        return iter(self._chunks)


def open_recording(
    path: StrPath, *, raw: str | None = None, names: Mapping[str, str] | None = None
) -> Recording:
    """Open a recording by its ending, or standard input for "-".

    Args:
        path: "FILE:NAME" chooses a recording in a SigMF archive, or a variable in `.npz` or `.mat`.
        raw: the type of a file with no telling ending. "cf32", "ci16", "ci8", "cu8", "ci24" and
            "ci32" are interleaved little-endian I and Q, and "wav" is a stereo WAV file.
        names: as in `Conventions`, for `.npz` and `.mat` files. Those are read whole.
    """
    file, name = split_name(path)
    suffix, piped = file.suffix.lower(), str(path) == "-"
    if raw is not None:
        check_choice("raw", raw, RAW_CHOICES)
    if raw is None and suffix in ARRAY_ENDINGS:
        chosen = {} if name is None else {"samples": name}
        return _open_arrays(Variables(file, {**(names or {}), **chosen}))
    raw = raw or RAW_ENDINGS.get(suffix)
    if raw is None and (
        (".sigmf" in file.name.lower() and file.exists()) or os.path.isfile(f"{path}{META}")
    ):
        return _open_sigmf(file, name)
    if not piped and (not file.exists() or file.is_dir()):
        raise OtfsError(f"cannot read {path}: there is no such file")
    if suffix in _MAGIC and raw in RAW_TYPES and _starts_with(file, _MAGIC[suffix]):
        warnings.warn(f"--raw is ignored, since {path} states its sample type", stacklevel=2)
        raw = None
    if raw == "wav" or (raw is None and suffix == ".wav"):
        return _open_wav(file, piped)
    if raw is None and suffix == ".npy":
        return _open_npy(file)
    if raw is None:
        raise OtfsError(
            f"{path}: its sample type is not known; give --raw cf32 or --raw ci16, --raw cu8 for "
            "an RTL-SDR, --raw ci8 for a HackRF, or --raw wav"
        )
    if suffix in (META, *ARRAY_ENDINGS):
        warnings.warn(f"--raw reads {path} as bare samples, despite its ending", stacklevel=2)
    kind, size = RAW_TYPES[raw], _size(file, piped)
    samples = SampleStream(str(path), _opener(file, piped), kind)
    count = None if size is None else size // kind.size
    return Recording(FrameFormat(), samples, count, _files=(file,))


def split_name(path: StrPath) -> tuple[Path, str | None]:
    """The parts of "FILE:NAME", where FILE is of a kind that can hold several things."""
    file, _, name = os.fspath(path).rpartition(":")
    if file.lower().endswith((*ARRAY_ENDINGS, *ARCHIVE_ENDINGS)) and not os.path.exists(path):
        return Path(file), name
    return Path(path), None


def map_npy(path: Path) -> "np.memmap[Any, Any]":
    try:
        return np.lib.format.open_memmap(path, "r")
    except Exception as error:  # a damaged header raises whatever parsing it does
        cause = getattr(error, "strerror", None) or error
        raise OtfsError(f"cannot read {path} as an .npy file of numbers: {cause}") from error


def _starts_with(file: Path, starts: tuple[bytes, ...]) -> bool:
    if not file.is_file():
        return False
    with suppress(OSError), file.open("rb") as opened:  # reading reports it
        return opened.read(8).startswith(starts)
    return False


def _opener(file: Path, piped: bool) -> Opener:
    return (lambda: nullcontext(sys.stdin.buffer)) if piped else lambda: file.open("rb")


def _size(file: Path, piped: bool) -> int | None:
    with suppress(OSError):  # reading reports it
        status = os.stat(sys.stdin.fileno() if piped else file)
        if stat.S_ISREG(status.st_mode):
            return status.st_size
    return None


def _open_wav(file: Path, piped: bool) -> Recording:
    size, count = None if piped else _size(file, piped), None
    try:
        if size is None:
            # A writer to a pipe cannot know its length, so what its header says is no guide.
            pipe = sys.stdin.buffer if piped else file.open("rb")
            header = read_wav_header(pipe, str(file))
            samples = SampleStream(
                str(file), lambda: nullcontext(pipe) if piped else pipe, header.type
            )
        else:
            with file.open("rb") as opened:
                header = read_wav_header(opened, str(file))
                length = sample_bytes(opened, header, size)
            if length < (header.length or 0):
                warnings.warn(f"{file} is shorter than its header says", stacklevel=3)
            samples = SampleStream(
                str(file), _opener(file, False), header.type, header.size, length
            )
            count = length // header.type.size
    except OSError as error:
        raise OtfsError(f"cannot read {file}: {error.strerror or error}") from error
    return _described(samples, count, (file,), None, header.sample_rate)


def _open_npy(file: Path) -> Recording:
    mapped = map_npy(file)
    _complex_vector(mapped)
    if mapped.itemsize > 16:
        raise OtfsError(f"samples: must be complex64 or complex128, got {mapped.dtype}")
    # Pages of a map stay resident once they are touched, so it only serves to find the samples.
    kind = SampleType("f", mapped.itemsize // 2, mapped.dtype.str[0])
    samples = SampleStream(str(file), _opener(file, False), kind, mapped.offset, mapped.nbytes)
    return Recording(FrameFormat(), samples, mapped.size, _files=(file,))


def _complex_vector(array: Array) -> Array:
    samples = array.squeeze()
    if samples.ndim != 1 or samples.dtype.kind != "c":
        raise OtfsError(
            f"samples: must be a complex vector, got {samples.dtype} of shape {list(samples.shape)}"
        )
    return samples


def _open_arrays(variables: Variables) -> Recording:
    samples = _complex_vector(variables.need("samples", ", or use `otfs-deploy detect` for grids"))
    text = variables.scalar("frame_format")
    try:
        stored = None if text is None else json.loads(text)
    except (ValueError, TypeError) as error:
        raise OtfsError(f"{variables.path}: frame_format is not JSON text: {error}") from error
    chunks = [samples[start : start + CHUNK] for start in range(0, len(samples), CHUNK)]
    return _described(chunks, len(samples), (variables.path,), stored, None)


def _open_sigmf(path: Path, name: str | None) -> Recording:
    fields, samples, files = read_sigmf(path, name)
    count = (samples.length or 0) // samples.type.size
    return _described(samples, count, files, fields.get(FORMAT_KEY), fields.get("core:sample_rate"))


def _described(
    chunks: Iterable[Array], count: int | None, files: tuple[Path, ...], stored: Any, rate: Any
) -> Recording:
    """A recording whose file may state a table of its frame format, and its sample rate."""
    if stored is None:
        frame_format = FrameFormat() if rate is None else FrameFormat(sample_rate=rate)
    else:
        frame_format, rate = read_format(files[0], stored, rate)
        check_number(f"{files[0]}: its sample rate", rate, 1e-3, 1e12)
    return Recording(frame_format, chunks, count, rate, stored is not None, files)
