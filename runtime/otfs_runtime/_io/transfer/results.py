"""Write a recording's frames to an `.npz` file as they come, in bounded memory."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from ..._arrays import Array
from ..._files import StrPath, atomic_path, check_writable
from ..._radio import ReceivedFrame, Receiver

FORMAT_VERSION = 1
_SCALARS: dict[str, DTypeLike] = {
    "start": np.int64,
    "carrier_offset": np.float64,
    "noise_var": np.float64,
    "snr_db": np.float64,
    "residual_db": np.float64,
    "damaged": np.bool_,
    "doubt": "U320",
}
_PATHS = {"gains": np.complex128, "delays": np.int32, "dopplers": np.float64}


@contextmanager
def save_frames(receiver: Receiver, path: StrPath) -> Iterator[Callable[[ReceivedFrame], None]]:
    """Yield a function that takes frames. However the block ends, any that it took are written."""
    check_writable(path)
    bits, paths = receiver.format.bits_per_frame, receiver.detector.spec.max_paths
    rows: dict[str, Array] = {"bits": np.zeros(bits, np.uint8), "llr": np.zeros(bits, np.float32)}
    rows |= {name: np.zeros((), dtype) for name, dtype in _SCALARS.items()}
    rows |= {name: np.zeros(paths, dtype) for name, dtype in _PATHS.items()}
    count, folder = 0, Path(path).resolve().parent
    with ExitStack() as stack:
        spools = {name: stack.enter_context(tempfile.TemporaryFile(dir=folder)) for name in rows}

        def add(frame: ReceivedFrame) -> None:
            nonlocal count
            for name, row in rows.items():
                if name in _PATHS:
                    values = getattr(frame.channel, name)
                    row[: len(values)], row[len(values) :] = values, 0
                elif name == "doubt":
                    row[...] = frame.doubt or ""
                else:
                    row[...] = getattr(frame, name)
                spools[name].write(row.tobytes())
            count += 1

        try:
            yield add
        finally:
            if count:
                _pack(path, rows, spools, count)


def _pack(
    path: StrPath, rows: Mapping[str, Array], spools: Mapping[str, IO[bytes]], count: int
) -> None:
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        with archive.open("format_version.npy", "w") as member:
            np.save(member, FORMAT_VERSION)
        for name, row in rows.items():
            header = {"descr": row.dtype.str, "fortran_order": False, "shape": (count, *row.shape)}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                spools[name].seek(0)
                shutil.copyfileobj(spools[name], member)
