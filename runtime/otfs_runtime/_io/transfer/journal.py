"""Tables that grow on disk, as `.npy` files that NumPy can open whenever the writer dies."""

import io
import shutil
import threading
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..._arrays import Array
from ..._files import atomic_path
from ..recordings.writing import npy_header
from .partials import claim_partial, write_at

_SYNC_SECONDS, _MOST_PENDING = 0.25, 1 << 20


class Journal:
    """A new folder beside `target`, with a file for each of `rows`. The widest row comes first.

    Attributes:
        count: the rows that every file holds.
    """

    def __init__(self, target: Path, rows: Mapping[str, Array]) -> None:
        self._target, self._rows, self.count = target, rows, 0
        self.folder = claim_partial(target, Path.mkdir)
        self._files = {name: io.FileIO(self.folder / f"{name}.npy", "w") for name in rows}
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
                end = len(self._header(name)) + self.count * self._rows[name].nbytes
                write_at(file, end, self._pending[name])
                self._pending[name].clear()
            self.count, self._waiting = self.count + self._waiting, 0
            self._write_headers()
        except OSError as error:
            self._failure = error

    def _write_headers(self) -> None:
        for name, file in self._files.items():
            write_at(file, 0, self._header(name))

    def _header(self, name: str) -> bytes:
        return npy_header(self._rows[name].dtype, (self.count, *self._rows[name].shape))

    def close(self, extras: Mapping[str, Array]) -> None:
        """Make the tables and `extras` into the `.npz` target. After a failure the folder stays."""
        self._closed.set()
        self._clock.join()
        self._sync()
        for file in self._files.values():
            file.close()
        if self.count and not self._failure:
            self._pack(extras)
        if not (self.count and self._failure):
            shutil.rmtree(self.folder)
        if self._failure:
            raise self._failure

    def _pack(self, extras: Mapping[str, Array]) -> None:
        with atomic_path(self._target) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            for name in self._rows:
                archive.write(self.folder / f"{name}.npy", f"{name}.npy")
            for name, value in extras.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, value)
