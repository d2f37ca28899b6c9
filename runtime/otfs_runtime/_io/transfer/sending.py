"""Turn a file into a recording."""

import itertools
import math
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError, check_number
from ..._files import StrPath
from ..._progress import progress_bar
from ..._radio import (
    SINC_REACH,
    FrameFormat,
    Framing,
    Impairments,
    Piece,
    Transmitter,
    identify,
    peak_of,
    resampled,
)
from ..recordings.writing import sample_type, write_recording
from .repair import Groups, raptorq

_BATCH_SAMPLES = 1 << 16
_MOST_REPAIR = 10


def transmit_file(
    source: StrPath,
    target: StrPath,
    frame_format: FrameFormat,
    *,
    raw: str | None = None,
    recording_rate: float | None = None,
    repair: float = 0.0,
    level_db: float | None = None,
    progress: bool = False,
) -> tuple[int, int]:
    """Write back-to-back frames that carry `source`. "-" is standard input or output.

    Args:
        repair: the repair frames to add, as a share of the file's own.
        level_db: for float samples, the data's mean power over full scale. With None, the
            format's peak is at full scale.

    Returns:
        The bytes and the frames that were sent.
    """
    check_number("repair", repair, 0, _MOST_REPAIR)
    framing = Framing(frame_format.bits_per_frame, repair > 0)
    if repair:
        raptorq()
    is_float = sample_type(Path(target), raw).kind == "f"
    if level_db is not None:
        check_number("level_db", level_db, -100, 100)
        if not is_float:
            raise OtfsError("level_db: applies to float samples; integers are scaled to fit")
    else:
        level_db = -20 * math.log10(peak_of(frame_format))
    ratio = (
        Impairments(recording_rate=recording_rate).true_rate(frame_format)
        / frame_format.sample_rate
    )
    with ExitStack() as stack:
        file = stack.enter_context(_seekable(source))
        identity = identify(file)
        total = identity[1]
        count = framing.frames_for(total)
        groups = Groups(count, framing.room) if repair else None
        extra = groups.repairs_for(repair) if groups else 0
        bar = stack.enter_context(progress_bar(count + extra, "frame", progress))

        def frames() -> Iterator[Array]:
            repairs = _repairs(file, identity, framing, groups, extra) if groups else ()
            for bits in itertools.chain(framing.split(file, identity), repairs):
                yield bits
                bar.update()

        samples = _joined(frames(), frame_format)
        if ratio != 1:
            silence = [np.zeros(SINC_REACH)]  # the interpolation rings before and after
            samples = resampled(itertools.chain(silence, samples, silence), ratio)
        if is_float:
            samples = _at_level(samples, level_db)
        write_recording(target, samples, frame_format, raw=raw, recording_rate=recording_rate)
    return total, count + extra


def _repairs(
    file: IO[bytes], identity: tuple[int, int], framing: Framing, groups: Groups, count: int
) -> Iterator[Array]:
    def read(index: int) -> bytes:
        file.seek(index * framing.room)
        return file.read(framing.room).ljust(framing.room, b"\0")

    file_id, total = identity
    for index, data in groups.repairs(read, count):
        yield framing.pack(Piece(file_id, index, total, data, has_repair=True))
    if identify(file) != identity:
        raise OtfsError("the file changed while it was being sent")


def _at_level(chunks: Iterable[Array], level_db: float) -> Iterator[Array]:
    peak = 0.0
    for chunk in chunks:
        scaled = chunk * 10 ** (level_db / 20)
        peak = max(peak, abs(scaled).max(initial=0))
        yield scaled
    if peak > 1:
        warnings.warn(
            f"the samples peak at {peak:.3g}, and a radio's full scale is usually 1; give "
            f"--level-db {math.floor(level_db - 20 * math.log10(peak))} to stay within it",
            stacklevel=2,
        )


@contextmanager
def _seekable(source: StrPath) -> Iterator[IO[bytes]]:
    """Every frame states the file's size and identity, so a pipe is read to its end first."""
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if source == "-" else stack.enter_context(open(source, "rb"))
            if source == "-" or not os.path.isfile(source):
                pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(pipe, file)
        except OSError as error:
            raise OtfsError(f"cannot read {source}: {error.strerror or error}") from error
        yield file


def _joined(frames: Iterable[Array], frame_format: FrameFormat) -> Iterator[Array]:
    """The samples that one call of `transmit` would give with `tails`, a batch at a time."""
    transmitter, remaining = Transmitter(frame_format), iter(frames)
    size, overlap = (
        max(_BATCH_SAMPLES // frame_format.samples_per_frame, 1),
        np.zeros(0, np.complex64),
    )
    while batch := list(itertools.islice(remaining, size)):
        samples = transmitter.transmit(batch, tails=True)
        samples[: len(overlap)] += overlap
        done, overlap = np.split(samples, [len(batch) * frame_format.samples_per_frame])
        yield done
    yield overlap
