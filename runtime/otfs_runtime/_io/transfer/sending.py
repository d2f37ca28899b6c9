"""Turn a file into a recording."""

import itertools
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._files import StrPath
from ..._progress import progress_bar
from ..._radio import SINC_REACH, FrameFormat, Framing, Impairments, Transmitter, resampled
from ..recordings.sigmf_files import DATA, META
from ..recordings.writing import write_recording

_BATCH_SAMPLES = 1 << 16


def transmit_file(
    source: StrPath,
    target: StrPath,
    frame_format: FrameFormat,
    *,
    raw: str | None = None,
    recording_rate: float | None = None,
    progress: bool = False,
) -> tuple[int, int]:
    """Write back-to-back frames that carry `source`. "-" is standard input or output.

    Returns:
        The bytes and the frames that were sent.
    """
    framing = Framing(frame_format.bits_per_frame)
    ratio = (
        Impairments(recording_rate=recording_rate).true_rate(frame_format)
        / frame_format.sample_rate
    )
    written = [Path(target)]
    if written[0].suffix.lower() in (META, DATA):
        written = [written[0].with_suffix(ending) for ending in (META, DATA)]
    if "-" not in (source, target) and os.path.realpath(source) in map(os.path.realpath, written):
        raise OtfsError(f"cannot write {target}: it is the input; choose another file")
    with ExitStack() as stack:
        file = stack.enter_context(_seekable(source))
        total = file.seek(0, os.SEEK_END)
        count = framing.frames_for(total)
        bar = stack.enter_context(progress_bar(count, "frame", progress))

        def frames() -> Iterator[Array]:
            for bits in framing.split(file):
                yield bits
                bar.update()

        samples = _joined(frames(), frame_format)
        if ratio != 1:
            silence = [np.zeros(SINC_REACH)]  # the interpolation rings before and after
            samples = resampled(itertools.chain(silence, samples, silence), ratio)
        write_recording(target, samples, frame_format, raw=raw, recording_rate=recording_rate)
    return total, count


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
