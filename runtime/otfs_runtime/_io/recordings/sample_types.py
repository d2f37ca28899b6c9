"""The types in which I and Q are stored, and reading them from a stream of bytes."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from .pipes import await_bytes

CHUNK = 1 << 16
Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class SampleType:
    """Interleaved I and Q.

    Attributes:
        kind: "f", "i" or "u", as in NumPy.
        width: the bytes in I, and in Q.
        zero: the stored value that stands for 0.
    """

    kind: str
    width: int
    order: str = "<"
    zero: float = 0.0

    @property
    def name(self) -> str:
        return f"c{self.kind}{8 * self.width}"

    @property
    def size(self) -> int:
        return 2 * self.width

    @property
    def full_scale(self) -> int:
        """The integer level that is read as 1."""
        return 1 << (8 * self.width - 1)

    @property
    def limits(self) -> tuple[int, int]:
        least = 0 if self.kind == "u" else -self.full_scale
        return least, least + 2 * self.full_scale - 1

    def unpack(self, data: bytes) -> Array:
        """The stored values."""
        if self.width != 3:
            return np.frombuffer(data, f"{self.order}{self.kind}{self.width}")
        triples = np.frombuffer(data, np.uint8).reshape(-1, 3)
        padded = np.pad(triples[:, ::-1] if self.order == ">" else triples, ((0, 0), (1, 0)))
        return np.asarray(padded.view("<i4").ravel() >> 8)

    def pack(self, values: Array) -> bytes:
        if self.width != 3:
            return values.astype(f"{self.order}{self.kind}{self.width}").tobytes()
        return values.astype("<i4").view(np.uint8).reshape(-1, 4)[:, :3].tobytes()


RAW_TYPES = {
    "cf32": SampleType("f", 4),
    "ci16": SampleType("i", 2),
    "ci8": SampleType("i", 1),
    "cu8": SampleType("u", 1, zero=127.5),
    "ci24": SampleType("i", 3),
    "ci32": SampleType("i", 4),
}
RAW_ENDINGS = {f".{name}": name for name in RAW_TYPES} | {
    ".fc32": "cf32",
    ".cfile": "cf32",
    ".cs16": "ci16",
    ".sc16": "ci16",
    ".cs8": "ci8",
    ".sc8": "ci8",
}


@dataclass(frozen=True)
class SampleStream:
    """Where samples lie. Each iteration opens the bytes afresh, and gives complex chunks.

    Attributes:
        label: names the source in messages.
        offset: the bytes before the first sample.
        length: the bytes of samples. None is all until the end.
        gaps: headers among the samples, each as the bytes of samples before it and its own bytes.
    """

    label: str
    opener: Opener
    type: SampleType
    offset: int = 0
    length: int | None = None
    gaps: tuple[tuple[int, int], ...] = ()

    def __iter__(self) -> Iterator[Array]:
        kind, rest, warned = self.type, b"", False
        for block in self._blocks():
            data = rest + block
            whole = len(data) - len(data) % kind.size
            values, rest = kind.unpack(data[:whole]), data[whole:]
            if kind.kind == "f":
                yield values.astype(f"f{kind.width}").view(f"c{kind.size}")
                continue
            least, most = kind.limits
            if not warned and np.count_nonzero((values <= least) | (values >= most)) > 2:
                warned = True
                other = {"cu8": ", or try --raw ci8", "ci8": ", or try --raw cu8"}.get(
                    kind.name, ""
                )
                warnings.warn(
                    f"{self.label} clips at {kind.name}'s full scale; lower the gain{other}",
                    stacklevel=2,
                )
            parts = values.astype(np.float32) - np.float32(kind.zero)
            yield (parts * np.float32(1 / kind.full_scale)).view(np.complex64)
        if rest:
            warnings.warn(f"{self.label} ends {len(rest)} bytes into a sample", stacklevel=2)

    def _blocks(self) -> Iterator[bytes]:
        most, done = CHUNK * self.type.size, 0
        end = sys.maxsize if self.length is None else self.length
        try:
            with self.opener() as file:
                if self.offset:
                    file.seek(self.offset)
                # read1 returns what a pipe holds now, so a live stream is never kept waiting.
                read = getattr(file, "read1", file.read)
                for before, size in self.gaps:
                    while done < before and (block := read(min(most, before - done))):
                        done += len(block)
                        yield block
                    file.seek(size, 1)
                while block := read(min(most, end - done)):
                    done += len(block)
                    yield block
                    await_bytes(file)
        except Exception as error:  # archives raise many types on damaged members
            cause = getattr(error, "strerror", None) or error
            raise OtfsError(f"cannot read {self.label}: {cause}") from error
        if self.length and (left := self.length - done):
            raise OtfsError(f"cannot read {self.label} to its end: {left} bytes are missing")
