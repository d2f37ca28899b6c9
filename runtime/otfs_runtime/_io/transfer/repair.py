"""Repair pieces, by the RaptorQ code of RFC 6330. Any enough of a file's pieces give the rest.

The file's pieces are dealt in turn to groups, so that a long fade is shared among them. Each group
is one source block of RaptorQ. The repair pieces take the indices after the file's own, and are
dealt to the groups in the same way.
"""

import importlib
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

from ..._errors import OtfsError

# The library splits a block of over 10 MiB, and its pieces would then not be the file's.
_GROUP_BYTES, _GROUP_PIECES = 1 << 23, 1 << 14
_ID_BYTES = 4  # before each of the library's packets: a zero, and the piece's place in its group

Reader = Callable[[int], bytes]


def raptorq() -> Any:
    try:
        return importlib.import_module("raptorq")
    except ImportError as error:
        raise OtfsError("repair frames need raptorq: pip install 'otfs-deploy[repair]'") from error


class Groups:
    """Those of a file of `count` pieces, each of `room` bytes. A `Reader` gives them by index."""

    def __init__(self, count: int, room: int) -> None:
        self._count, self._room = count, room
        self._groups = -(-count // min(_GROUP_BYTES // room, _GROUP_PIECES))

    def repairs_for(self, share: float) -> int:
        return math.ceil(share * self._count / self._groups - 1e-9) * self._groups

    def repairs(self, read: Reader, count: int) -> Iterator[tuple[int, bytes]]:
        for group in range(self._groups):
            members = self._members(group)
            indices = range(self._count + group, self._count + count, self._groups)
            encoder = raptorq().Encoder.with_defaults(b"".join(map(read, members)), self._room)
            packets = encoder.get_encoded_packets(len(indices))[len(members) :]
            yield from zip(indices, (bytes(each[_ID_BYTES:]) for each in packets), strict=True)

    def recovered(self, read: Reader, came: Collection[int]) -> Iterator[tuple[int, bytes]]:
        """The lost pieces of each group of which enough came."""
        found: dict[int, dict[int, int]] = {}
        for index in sorted(came):
            is_repair = index >= self._count
            place, group = divmod(index - is_repair * self._count, self._groups)
            place += is_repair * len(self._members(group))
            if place < 1 << 24:
                found.setdefault(group, {})[place] = index
        for group, indices in found.items():
            members = self._members(group)
            if len(indices) < len(members) or all(each in came for each in members):
                continue
            decoder = raptorq().Decoder.with_defaults(len(members) * self._room, self._room)
            packets = (place.to_bytes(_ID_BYTES, "big") + read(k) for place, k in indices.items())
            if data := next(filter(None, map(decoder.decode, packets)), None):
                for place, index in enumerate(members):
                    if place not in indices:
                        yield index, data[place * self._room : (place + 1) * self._room]

    def _members(self, group: int) -> range:
        return range(group, self._count, self._groups)
