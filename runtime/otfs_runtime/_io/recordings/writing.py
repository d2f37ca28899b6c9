"""Write simulated frames and recordings in the forms that this package reads."""

import io
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError, check_choice, check_number
from ..._files import StrPath, atomic_path, check_output
from ..._progress import progress_bar
from ..._radio import FrameFormat, Impairments, simulate_bursts
from ..._signal import Link
from ..containers.variables import write_variables
from .encoding import encode
from .opening import ARRAY_ENDINGS, RAW_CHOICES
from .sample_types import RAW_ENDINGS, RAW_TYPES, SampleType
from .sigmf_files import ARCHIVE_ENDINGS, DATA, META, sigmf_datatype, sigmf_metadata
from .stored_format import describe_format
from .wav import wav_header, wav_type

_RECORDING_ENDINGS = (*RAW_ENDINGS, META, DATA, ".wav", ".npy")


def is_recording_name(path: StrPath) -> bool:
    """Whether only a recording, and not grids, can be written to `path`."""
    return str(path) == "-" or Path(path).suffix.lower() in _RECORDING_ENDINGS


def written_files(path: str) -> list[str]:
    """Either name of a SigMF recording stands for both."""
    is_pair = Path(path).suffix.lower() in (META, DATA)
    return [str(Path(path).with_suffix(each)) for each in (META, DATA)] if is_pair else [path]


def write_frames(path: StrPath, link: Link, count: int, seed: int) -> None:
    frames = link.simulate(count, seed)
    arrays = {"y": frames.y.astype(np.complex64), "bits": frames.bits, **vars(frames.channel)}
    sizes = {"M": link.delay_bins, "N": link.doppler_bins, "layout": "BNM", "path_layout": "BP"}
    if link.antennas > 1:
        sizes |= {"layout": "BANM", "path_layout": "BAP", "antennas": link.antennas}
    if frames.mask is not None:
        arrays["mask"] = frames.mask
    write_variables(
        path, arrays | sizes | {"noise_var": frames.noise_var, "modulation": link.modulation}
    )


def write_simulated_recording(
    path: StrPath,
    frame_format: FrameFormat,
    link: Link,
    count: int,
    *,
    raw: str | None,
    truth: StrPath | None,
    impairments: Impairments,
    progress: bool = False,
    **timing: Any,
) -> None:
    """Write `simulate_bursts`, and the bits that they carry to `truth`."""
    if truth is not None:
        check_output(truth, (".npz", ".mat"), path)
    sent = []

    def samples() -> Iterator[Array]:
        with progress_bar(count, "frame", progress) as bar:
            for burst in simulate_bursts(
                frame_format, link, count, impairments=impairments, **timing
            ):
                if truth is not None:
                    sent.append(burst.bits)
                yield burst.samples
                bar.update()

    write_recording(
        path, samples(), frame_format, raw=raw, recording_rate=impairments.recording_rate
    )
    if truth is not None:
        write_variables(truth, {"bits": np.stack(sent)})


def write_recording(
    path: StrPath,
    chunks: Iterable[Array],
    frame_format: FrameFormat,
    *,
    raw: str | None = None,
    recording_rate: float | None = None,
) -> None:
    """Write complex samples as SigMF, raw, WAV, `.npy`, `.npz` or `.mat`, by the path's ending.

    Args:
        path: "-" is standard output.
        raw: the sample type, as in `open_recording`. The default is "ci16" for WAV, and "cf32"
            elsewhere. It must agree with an ending that names a type. ci16 holds 1024 times the
            samples; a file takes another scale, with a warning, if they would clip or be lost in
            rounding. An 8-bit file has its peak at full scale.
        recording_rate: the rate of `chunks` in Hz, if it is not the format's. It is only stored.
    """
    target, piped = Path(path), str(path) == "-"
    suffix = target.suffix.lower()
    rate = frame_format.sample_rate if recording_rate is None else recording_rate
    check_number("recording_rate", rate, 1e-3, 1e12)
    chunks = [chunks] if isinstance(chunks, np.ndarray) else chunks
    kind, is_wav = sample_type(target, raw), suffix == ".wav" or raw == "wav"
    blocks = encode(chunks, kind, frame_format, None if piped else target.resolve().parent)
    if piped:
        sys.stdout.buffer.write(wav_header(kind, rate) if is_wav else b"")
        sys.stdout.buffer.writelines(blocks)
    elif suffix in (META, DATA):
        datatype, table = sigmf_datatype(kind), describe_format(frame_format, rate)
        meta_path, data_path = written_files(str(target))
        with atomic_path(meta_path) as meta, atomic_path(data_path) as data:
            with data.open("wb") as file:
                file.writelines(blocks)
            meta.write_text(sigmf_metadata(data, datatype, rate, table), encoding="utf-8")
    elif suffix in ARRAY_ENDINGS:
        samples = np.frombuffer(b"".join(blocks), "<c8")
        text = json.dumps(describe_format(frame_format, rate))
        write_variables(path, {"samples": samples, "frame_format": text})
    elif is_wav:
        _write_stream(path, blocks, lambda length: wav_header(kind, rate, length))
    elif suffix == ".npy":
        _write_stream(path, blocks, lambda length: npy_header(np.dtype("<c8"), (length // 8,)))
    elif raw or suffix in RAW_ENDINGS:
        _write_stream(path, blocks, lambda length: b"")
    else:
        raise OtfsError(
            f"{path}: end it in .sigmf-meta, .cf32, .ci16, .ci8, .cu8, .wav, .npy, .npz or .mat, "
            "or give --raw"
        )


def sample_type(path: Path, raw: str | None) -> SampleType:
    suffix = path.suffix.lower()
    if raw is not None:
        check_choice("raw", raw, RAW_CHOICES)
    if path.name.lower().endswith(ARCHIVE_ENDINGS):
        raise OtfsError(f"{path}: SigMF archives cannot be written; end it in .sigmf-meta")
    named = "cf32" if suffix in (*ARRAY_ENDINGS, ".npy") else RAW_ENDINGS.get(suffix)
    if raw == "wav" and suffix in (META, DATA):
        named = "bare"
    if raw and named and raw != named:
        raise OtfsError(
            f"{path}: a {suffix} file holds {named} samples, not {raw}; end it in .{raw}, or "
            "leave out --raw"
        )
    if suffix == ".wav" or raw == "wav":
        return wav_type(RAW_TYPES["ci16" if raw is None or raw == "wav" else raw])
    return RAW_TYPES[raw or named or "cf32"]


def _write_stream(path: StrPath, blocks: Iterable[bytes], header: Callable[[int], bytes]) -> None:
    """`header` takes the bytes in `blocks`, and its own length must not depend on them."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        start = file.write(header(0))
        file.writelines(blocks)
        length = file.tell() - start
        file.seek(0)
        file.write(header(length))


def npy_header(dtype: "np.dtype[Any]", shape: tuple[int, ...]) -> bytes:
    """NumPy pads it, so that the first axis can grow in place."""
    header = io.BytesIO()
    fields = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()
