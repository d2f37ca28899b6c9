"""Write a recording's frames to an `.npz` file as they come, in bounded memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ..._arrays import Array
from ..._errors import OtfsError
from ..._files import StrPath, cannot_write, check_writable
from ..._radio import ReceivedFrame, Receiver
from .journal import Journal

# The second adds `crc_ok`, and the third `shed` and `dropped`.
FORMAT_VERSION, _CODED_VERSION, _SHED_VERSION = 1, 2, 3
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
    """Yield a function that takes frames. However the block ends, any that it took are written.

    If the process is killed or the disk fills, they are in the folder PATH.partial.
    """
    check_writable(path)
    bits, paths = receiver.format.bits_per_frame, receiver.detector.spec.max_paths
    rows: dict[str, Array] = {"llr": np.zeros(bits, np.float32), "bits": np.zeros(bits, np.uint8)}
    rows |= {name: np.zeros((), dtype) for name, dtype in _SCALARS.items()}
    rows |= {name: np.zeros(paths, dtype) for name, dtype in _PATHS.items()}
    is_coded = receiver.format.code_rate is not None
    rows |= {"crc_ok": np.zeros((), bool)} if is_coded else {}
    journal, shed = Journal(Path(path).resolve(), rows), bytearray()

    def add(frame: ReceivedFrame) -> None:
        for name, row in rows.items():
            if name in _PATHS:
                values = getattr(frame.channel, name)
                row[: len(values)], row[len(values) :] = values, 0
            elif name == "doubt":
                row[...] = frame.doubt or ""
            else:
                row[...] = getattr(frame, name)
        shed.append(frame.shed)
        journal.append()

    try:
        yield add
    finally:
        extras = {"format_version": np.array(_CODED_VERSION if is_coded else FORMAT_VERSION)}
        if any(shed) or receiver.dropped:
            extras["format_version"] = np.array(_SHED_VERSION)
            extras |= {"shed": np.array(shed, np.uint8), "dropped": np.array(receiver.dropped)}
        try:
            journal.close(extras)
        except (OSError, OtfsError) as error:
            cause = cannot_write(path, error) if isinstance(error, OSError) else error
            kept = f"; the first {journal.count} frames are in {journal.folder}"
            raise OtfsError(f"{cause}{kept * bool(journal.count)}") from error
