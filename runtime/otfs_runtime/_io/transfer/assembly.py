"""Put a transmitted file together again from its frames, on disk."""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..._errors import OtfsError
from ..._files import StrPath, cannot_write, check_writable, copy_access, put_in_place
from ..._radio import FrameFormat, Framing, ReceivedFrame, identify
from .partials import claim_partial, partial_of, write_at
from .repair import Groups

_MOST_OTHERS = 16
_MOST_GROWTH, _HARMLESS_BYTES = 1000, 1 << 26  # of a partial file over what came


@dataclass(frozen=True)
class Delivery:
    """What became of a file.

    Attributes:
        failed: the frames that failed their CRC. A repeat may have made up for them.
        others: the ids of the first few other files in the recording.
        rivals: where those of them were written that came whole too.
        path: what was written, if anything. It is a ".partial" file unless the file is whole.
        total, frames: the file's size in bytes, and the frames that it takes.
        lost: runs of frames that never came with a good CRC, each with the bytes that it held.
        repaired: the frames that were worked out from repair frames.
        obstacle: why repair frames that came could not be used.
    """

    file_id: int | None
    failed: int
    others: list[int]
    rivals: list[Path] = field(default_factory=list)
    path: Path | None = None
    total: int = 0
    frames: int = 0
    lost: list[tuple[range, range]] = field(default_factory=list)
    repaired: int = 0
    obstacle: str | None = None

    @property
    def is_whole(self) -> bool:
        return self.path is not None and not self.lost


class _Sending:
    """What came of one file, cut in one way. Repair frames make another cut.

    Attributes:
        places: in the spool, of each index that has come.
        came: how many of those are the file's own pieces.
    """

    def __init__(self, file_id: int, total: int, framing: Framing) -> None:
        self.file_id, self.total = file_id, total
        self.room, self.frames = framing.room, framing.frames_for(total)
        self.places: dict[int, int] = {}
        self.came = self.repaired = 0
        self.obstacle: str | None = None

    @property
    def is_whole(self) -> bool:
        return self.came == self.frames

    @property
    def is_worth_writing(self) -> bool:
        """Not if next to nothing came, since one frame can claim a terabyte."""
        most = max(_MOST_GROWTH * self.came * self.room, _HARMLESS_BYTES)
        return self.came > 0 and self.total <= most

    def indices(self) -> list[int]:
        return sorted(index for index in self.places if index < self.frames)

    def lost(self) -> Iterator[tuple[range, range]]:
        came = self.indices()
        for before, after in zip([-1, *came], [*came, self.frames], strict=True):
            if run := range(before + 1, after):
                yield run, range(run.start * self.room, min(run.stop * self.room, self.total))


class Assembly:
    """Collects the file with `file_id`. With None, that is the first file that comes whole, or else
    the one of which most came. Any other whole file is then written beside it, as PATH.ID.

    Every piece goes into a nameless spool. Those of the leading file also go straight to their
    places in a draft beside `path`, which outlives a kill or a full disk. Its gaps are holes, which
    read as zeros and take no space on most file systems.
    """

    def __init__(
        self, frame_format: FrameFormat, path: StrPath, file_id: int | None = None
    ) -> None:
        check_writable(path)
        self._framing, self._file_id = Framing(frame_format.bits_per_frame), file_id
        self._path = Path(os.path.realpath(path) if os.path.islink(path) else path)
        self._sendings: dict[tuple[int, int, bool], _Sending] = {}
        self._ids: dict[int, None] = {}  # in the order that they came
        self._failed, self._files = 0, ExitStack()
        self._draft: io.FileIO | None = None
        self._drafted: _Sending | None = None

    def __enter__(self) -> "Assembly":
        with self._writing():
            spool = tempfile.TemporaryFile(buffering=0, dir=self._path.parent)
        self._spool = self._files.enter_context(spool)
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def add(self, frame: ReceivedFrame) -> None:
        piece = self._framing.unpack(frame.bits)
        if piece is None:
            self._failed += 1
            return
        self._ids[piece.file_id] = None
        if self._file_id not in (None, piece.file_id):
            return
        if (key := (piece.file_id, piece.total, piece.has_repair)) not in self._sendings:
            self._sendings[key] = _Sending(*key[:2], self._framing.with_repair(piece.has_repair))
        sending = self._sendings[key]
        if piece.index not in sending.places:
            with self._writing():
                self._keep(sending, piece.index, piece.data)
                # A lead must be clear, or files that take turns would each be written many times.
                least = 2 * self._drafted.came if self._drafted else 0
                if sending.came > least and sending.is_worth_writing:
                    self._make_draft(sending)

    def finish(self) -> Delivery:
        """Write the file if it is whole. Otherwise leave PATH.partial, with zeros in its gaps."""
        if not self._sendings:
            return Delivery(self._file_id, self._failed, list(self._ids)[:_MOST_OTHERS])
        with self._writing():
            for (*_, has_repair), sending in self._sendings.items():
                if has_repair:
                    self._repair(sending)
            sendings = self._sendings.values()
            whole = {each.file_id: each for each in sendings if each.is_whole}
            best = next(iter(whole.values()), None) or max(sendings, key=lambda each: each.came)
            others = [each for each in self._ids if each != best.file_id][:_MOST_OTHERS]
            path = self._publish(best, self._path) if best.is_worth_writing else None
            rivals = [
                self._publish(whole[each], Path(f"{self._path}.{each:08x}"))
                for each in others
                if each in whole
            ]
            self._drop_draft()
        counts = best.total, best.frames, list(best.lost()), best.repaired, best.obstacle
        return Delivery(best.file_id, self._failed, others, rivals, path, *counts)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kept = f"; what came before is in {self._draft.name}" if self._draft else ""
            raise OtfsError(f"{cannot_write(self._path, error)}{kept}") from error

    def _keep(self, sending: _Sending, index: int, data: bytes) -> None:
        is_own = index < sending.frames
        if self._draft and sending is self._drafted and is_own:
            write_at(self._draft, index * sending.room, data)
        place = self._spool.seek(0, os.SEEK_END)
        write_at(self._spool, place, data.ljust(sending.room, b"\0"))
        sending.places[index] = place
        sending.came += is_own

    def _fetch(self, sending: _Sending, index: int) -> bytes:
        self._spool.seek(sending.places[index])
        return self._spool.read(sending.room)

    def _repair(self, sending: _Sending) -> None:
        groups = Groups(sending.frames, sending.room)
        found = groups.recovered(lambda index: self._fetch(sending, index), set(sending.places))
        try:
            for index, data in found:
                self._keep(sending, index, data)
                sending.repaired += 1
        except OtfsError as error:
            sending.obstacle = str(error)

    def _make_draft(self, sending: _Sending) -> io.FileIO:
        if self._draft is None:
            path = claim_partial(self._path, lambda new, mode: new.touch(mode & 0o666, False))
            self._draft = self._files.enter_context(io.FileIO(path, "r+"))
        if sending is not self._drafted:
            self._drafted = None
            self._draft.truncate(0)
            for index in sending.indices():
                write_at(self._draft, index * sending.room, self._fetch(sending, index))
            self._drafted = sending
        return self._draft

    def _drop_draft(self) -> None:
        if self._draft:
            self._draft.close()
            os.unlink(self._draft.name)

    def _publish(self, sending: _Sending, target: Path) -> Path:
        """Returns where it went, which is `target` only if it is whole."""
        draft = self._make_draft(sending)
        draft.truncate(sending.total)
        if sending.is_whole and identify(draft) != (sending.file_id, sending.total):
            self._drop_draft()
            raise OtfsError(
                f"{target} is not written: every frame's CRC holds, but the whole file does not "
                "match its hash"
            )
        draft.close()
        path, usual = Path(str(draft.name)), partial_of(target)
        if not sending.is_whole:
            target = usual if path != usual and _holds_all_of(path, usual) else path
        is_new = target == path or not target.exists()
        put_in_place(path, target)
        if is_new:
            copy_access(self._path, target)
        self._draft = self._drafted = None
        return target


def _holds_all_of(path: Path, earlier: Path) -> bool:
    """Whether `earlier` has nothing but the same bytes and gaps."""
    if not earlier.is_file() or earlier.stat().st_size > path.stat().st_size:
        return False
    with path.open("rb") as ours, earlier.open("rb") as theirs:
        while len(old := np.frombuffer(theirs.read(1 << 20), np.uint8)):
            if old[old != np.frombuffer(ours.read(len(old)), np.uint8)].any():
                return False
    return True
