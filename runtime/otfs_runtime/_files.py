"""Atomic file writing."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ._errors import OtfsError, check_choice

StrPath = str | os.PathLike[str]


def check_writable(path: StrPath) -> None:
    """Fail before long work if its result could not be saved at `path`."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OtfsError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise OtfsError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise OtfsError(f"cannot write {path}: the folder {target.parent} is read-only")


def check_output(path: StrPath, endings: Iterable[str], source: StrPath | None = None) -> None:
    """As `check_writable`, for a file of a known kind that must not replace its `source`."""
    check_choice(f"the ending of {path}", Path(path).suffix.lower(), endings)
    check_writable(path)
    if source is not None and os.path.realpath(path) == os.path.realpath(source):
        raise OtfsError(f"cannot write {path}: it is the input; choose another file")


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends without an error."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.stem}.{os.urandom(4).hex()}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise OtfsError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: StrPath, data: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(data)


def read_limited(path: StrPath, what: str, max_bytes: int) -> bytes:
    """Read a regular file of at most `max_bytes`; `what` names it in errors."""
    file = Path(path)
    try:
        if not file.is_file():
            cause = "is not a regular file" if file.exists() else "does not exist"
            raise OtfsError(f"{what}: {path} {cause}")
        if file.stat().st_size > max_bytes:
            raise OtfsError(f"{what}: {path} is larger than the limit of {max_bytes >> 20} MiB")
        return file.read_bytes()
    except OSError as error:
        raise OtfsError(f"{what}: cannot read {path}: {error.strerror or error}") from error
