"""Tables that grow on disk, as `.npy` files that NumPy can open whenever the writer dies."""

import itertools
import os
import shutil
import struct
import threading
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..._arrays import Array

_HEADER = 256  # bytes; also room for a zip member's header before a shorter one
_SYNC_SECONDS, _MOST_PENDING = 0.25, 1 << 20


class Journal:
    """A new folder beside `target`, with a file for each of `rows`. The widest row comes first.

    Attributes:
        count: the rows that every file holds.
    """

    def __init__(self, target: Path, rows: Mapping[str, Array]) -> None:
        self._target, self._rows, self.count = target, rows, 0
        self.folder = _new_folder(target)
        self._files = {name: (self.folder / f"{name}.npy").open("wb+", 0) for name in rows}
        self._pending = {name: bytearray() for name in rows}
        self._waiting = 0
        self._failure: OSError | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._write_headers()
        # A stream may fall silent for ever after its last frame, so a clock does the syncing.
        self._clock = threading.Thread(target=self._keep_syncing, daemon=True)
        self._clock.start()

    def append(self) -> None:
        """Take the present values of the rows."""
        with self._lock:
            for name, row in self._rows.items():
                self._pending[name] += row.tobytes()
            self._waiting += 1
            if len(next(iter(self._pending.values()))) > _MOST_PENDING:
                self._sync()
        if self._failure:
            raise self._failure

    def _keep_syncing(self) -> None:
        while not self._closed.wait(_SYNC_SECONDS):
            with self._lock:
                self._sync()

    def _sync(self) -> None:
        if self._failure or not self._waiting:
            return
        try:
            for name, file in self._files.items():
                file.seek(_HEADER + self.count * self._rows[name].nbytes)
                while pending := self._pending[name]:
                    del pending[: file.write(pending)]
            self.count, self._waiting = self.count + self._waiting, 0
            self._write_headers()
        except OSError as error:
            self._failure = error

    def _write_headers(self) -> None:
        for name, file in self._files.items():
            file.seek(0)
            file.write(self._header(name, _HEADER))

    def _header(self, name: str, size: int) -> bytes:
        row = self._rows[name]
        fields = {"descr": row.dtype.str, "fortran_order": False, "shape": (self.count, *row.shape)}
        text = repr(fields).ljust(size - 11) + "\n"
        return np.lib.format.magic(1, 0) + struct.pack("<H", len(text)) + text.encode()

    def close(self, extras: Mapping[str, Array]) -> None:
        """Make the tables and `extras` into the `.npz` target. After a failure the folder stays."""
        self._closed.set()
        self._clock.join()
        try:
            self._sync()
            if self._failure:
                raise self._failure
            if self.count:
                self._pack(extras)
        finally:
            for file in self._files.values():
                file.close()
            if not self.count:
                shutil.rmtree(self.folder)
        if self.count:
            first = self.folder / f"{next(iter(self._rows))}.npy"
            first.replace(self._target)
            shutil.rmtree(self.folder)

    def _pack(self, extras: Mapping[str, Array]) -> None:
        """The first file becomes the archive where it lies, so that it needs no space twice.

        It stays a good `.npy` file until the last write, which puts the member's header in.
        """
        first, *others = self._rows
        file, info = self._files[first], zipfile.ZipInfo(f"{first}.npy")
        info.header_offset = info.CRC = info.compress_size = 0
        header = self._header(first, _HEADER - len(info.FileHeader(zip64=True)))
        info.CRC = zlib.crc32(header)
        file.seek(_HEADER)
        while block := file.read(1 << 20):
            info.CRC = zlib.crc32(block, info.CRC)
        info.file_size = info.compress_size = len(header) + file.tell() - _HEADER
        start = info.FileHeader(zip64=True) + header
        with open(file.fileno(), "rb+", closefd=False) as buffered:
            with zipfile.ZipFile(buffered, "w") as archive:
                archive.filelist.append(info)
                for name in others:
                    archive.write(self.folder / f"{name}.npy", f"{name}.npy")
                for name, value in extras.items():
                    with archive.open(f"{name}.npy", "w") as member:
                        np.save(member, value)
            buffered.flush()
            os.fsync(file.fileno())
            buffered.seek(0)
            buffered.write(start)
        os.fsync(file.fileno())


def _new_folder(target: Path) -> Path:
    """What an earlier run left is never overwritten."""
    for number in itertools.count(1):
        folder = target.with_name(f"{target.name[:60]}.partial{number if number > 1 else ''}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder
