"""Put a transmitted file together again from its frames, on disk."""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..._errors import OtfsError
from ..._files import StrPath, atomic_path, check_writable
from ..._radio import FrameFormat, Framing, ReceivedFrame, identify
from .repair import Groups

_MOST_OTHERS = 16
_MOST_GROWTH, _HARMLESS_BYTES = 1000, 1 << 26  # of a partial file over what came


@dataclass(frozen=True)
class Delivery:
    """What became of a file.

    Attributes:
        path: what was written, if anything. It ends in ".partial" unless the file is whole.
        total, frames: the file's size in bytes, and the frames that it takes.
        lost: runs of frames that never came with a good CRC, each with the bytes that it held.
        failed: the frames that failed their CRC. A repeat may have made up for them.
        others: the ids of the first few other files in the recording.
        repaired: the frames that were worked out from repair frames.
        obstacle: why repair frames that came could not be used.
    """

    path: Path | None
    file_id: int | None
    total: int
    frames: int
    lost: list[tuple[range, range]]
    failed: int
    others: list[int]
    repaired: int = 0
    obstacle: str | None = None

    @property
    def is_whole(self) -> bool:
        return self.path is not None and not self.lost


class Assembly:
    """Collects the pieces of one file: that with `file_id`, or else the first to appear."""

    def __init__(
        self, frame_format: FrameFormat, path: StrPath, file_id: int | None = None
    ) -> None:
        check_writable(path)
        self._framing, self._path = Framing(frame_format.bits_per_frame), Path(path)
        self._file_id, self._total, self._failed = file_id, 0, 0
        # The place in the spool of each index that has come. A sending with repair frames cuts the
        # file in another way, so it is kept apart.
        self._sendings: dict[bool, dict[int, int]] = {}
        self._others: list[int] = []

    def __enter__(self) -> "Assembly":
        self._spool = tempfile.TemporaryFile(dir=self._path.resolve().parent)
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def add(self, frame: ReceivedFrame) -> None:
        piece = self._framing.unpack(frame.bits)
        if piece is None:
            self._failed += 1
            return
        if self._file_id is None:
            self._file_id = piece.file_id
        if piece.file_id != self._file_id or (self._sendings and piece.total != self._total):
            if piece.file_id not in self._others and len(self._others) < _MOST_OTHERS:
                self._others.append(piece.file_id)
            return
        places, self._total = self._sendings.setdefault(piece.has_repair, {}), piece.total
        if piece.index not in places:
            places[piece.index] = self._store(piece.data)

    def finish(self) -> Delivery:
        """Write the file if it is whole. Otherwise write PATH.partial, with zeros in its gaps.

        The gaps are holes, which take no space on most file systems. A file of which next to
        nothing came is not written, since one frame can claim a terabyte.
        """
        repaired, obstacle = self._repair()
        has_repair = min(self._sendings, key=self._count_lost, default=False)
        framing, places = self._framing.with_repair(has_repair), self._sendings.get(has_repair, {})
        room, frames = framing.room, framing.frames_for(self._total) if places else 0
        came = sorted(index for index in places if index < frames)
        lost, target = list(self._lost(came, frames, room)), None
        if came and self._total <= max(_MOST_GROWTH * len(came) * room, _HARMLESS_BYTES):
            target = Path(f"{self._path}.partial") if lost else self._path
            with atomic_path(target) as scratch, scratch.open("wb+") as file:
                for index in came:
                    file.seek(index * room)
                    file.write(self._fetch(places[index], room))
                file.truncate(self._total)
                if not lost and identify(file) != (self._file_id, self._total):
                    raise OtfsError(
                        f"{self._path} is not written: every frame's CRC holds, but the whole "
                        "file does not match its hash"
                    )
        counts = self._total, frames, lost, self._failed, self._others, repaired * has_repair
        return Delivery(target, self._file_id, *counts, obstacle if lost else None)

    def _store(self, data: bytes) -> int:
        place = self._spool.seek(0, os.SEEK_END)
        self._spool.write(data.ljust(self._framing.room, b"\0"))
        return place

    def _fetch(self, place: int, room: int) -> bytes:
        self._spool.seek(place)
        return self._spool.read(room)

    def _repair(self) -> tuple[int, str | None]:
        """The pieces that it adds, and what stopped it."""
        if not (places := self._sendings.get(True)):
            return 0, None
        framing, before = self._framing.with_repair(True), len(places)
        groups = Groups(framing.frames_for(self._total), framing.room)
        found = groups.recovered(lambda index: self._fetch(places[index], framing.room), places)
        try:
            places |= {index: self._store(data) for index, data in found}
        except OtfsError as error:
            return 0, str(error)
        return len(places) - before, None

    def _count_lost(self, has_repair: bool) -> int:
        frames = self._framing.with_repair(has_repair).frames_for(self._total)
        return frames - sum(index < frames for index in self._sendings[has_repair])

    def _lost(self, came: list[int], frames: int, room: int) -> Iterator[tuple[range, range]]:
        for before, after in zip([-1, *came], [*came, frames], strict=True):
            if run := range(before + 1, after):
                yield run, range(run.start * room, min(run.stop * room, self._total))
