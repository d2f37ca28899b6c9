"""Atomic file writing."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ._errors import OtfsError, check_choice

StrPath = str | os.PathLike[str]


def check_writable(path: StrPath) -> None:
    """Fail before long work if its result could not be saved at `path`."""
    if os.path.basename(path) in ("", ".", ".."):
        raise OtfsError(f"cannot write {os.fspath(path)!r}: it does not end in a file's name")
    try:
        target = Path(os.path.realpath(path))
        regular = stat.S_ISREG(target.stat().st_mode)
    except (FileNotFoundError, NotADirectoryError):
        regular = True
    except (OSError, ValueError) as error:
        raise cannot_write(path, error) from error
    if not regular:
        raise OtfsError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise OtfsError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise OtfsError(f"cannot write {path}: the folder {target.parent} is read-only")


def cannot_write(path: StrPath, error: Exception) -> OtfsError:
    return OtfsError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}")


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
    # Writers choose a format by the ending, which a link's target need not share. The name is cut
    # so that it fits wherever the target's does.
    ending = Path(path).suffix[:16]
    scratch = target.with_name(f".{target.stem[:32]}.{os.urandom(4).hex()}.partial{ending}")
    try:
        scratch.touch(first_mode(target) & 0o666, exist_ok=False)
        yield scratch
        put_in_place(scratch, target)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        scratch.unlink(missing_ok=True)


def first_mode(target: Path) -> int:
    """For a file or folder that may become `target`. An existing one may be private."""
    return 0o700 if target.exists() else 0o777


def put_in_place(scratch: Path, target: Path) -> None:
    with scratch.open("rb+") as file:
        os.fsync(file.fileno())
    copy_access(target, scratch)
    scratch.replace(target)


def copy_access(source: Path, path: Path) -> None:
    """Give `path` the owner, group and mode of `source`, if that exists."""
    if not source.exists():
        return
    status = source.stat()
    mode = status.st_mode & 0o777
    if sys.platform != "win32":
        with suppress(OSError):  # only root can give a file away
            os.chown(path, -1, status.st_gid)
            os.chown(path, status.st_uid, -1)
        if path.stat().st_gid != status.st_gid:
            mode &= ~stat.S_IRWXG
    with suppress(PermissionError):  # FAT has no modes
        path.chmod(mode)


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
