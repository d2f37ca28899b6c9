"""Results that grow beside their target, so that a kill or a full disk leaves what came."""

import io
import itertools
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..._files import first_mode

_LONGEST_NAME = 240  # bytes, which leaves room for the ending on any file system


def partial_of(target: Path, number: int = 1) -> Path:
    name = os.fsdecode(os.fsencode(target.name)[:_LONGEST_NAME])
    return target.with_name(f"{name}.partial{number if number > 1 else ''}")


def claim_partial(target: Path, create: Callable[[Path, int], object]) -> Path:
    """The first name that no earlier run has taken. `create` takes that and a mode."""
    for number in itertools.count(1):
        with suppress(FileExistsError):
            create(path := partial_of(target, number), first_mode(target))
            break
    return path


def write_at(file: io.FileIO, place: int, data: bytes | bytearray) -> None:
    """An unbuffered file may take only a part at a time."""
    file.seek(place)
    while data:
        data = data[file.write(data) :]
