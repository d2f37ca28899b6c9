"""Which of a frame's cells hold data under a reading, and what the others hold."""

import functools

import numpy as np

from ..._arrays import Array, finite
from ..._errors import OtfsError
from .axes import Placement
from .channels import guard_of
from .conventions import mirrored
from .pilots import Impulse
from .readings import Reading, Readings


def _grids(
    reading: Reading, place: Placement, array: Array, part: slice, shape: tuple[int, ...]
) -> Array:
    """As `shape`, [B, S·N, M]. One grid may serve all the frames, and all the streams."""
    arranged = place.arrange(array)
    arranged = arranged[part] if len(arranged) > 1 else arranged
    repeats = shape[1] * shape[2] // arranged[0].size
    grids = np.repeat(arranged, repeats, 1).reshape(-1, *shape[1:])
    return np.broadcast_to(mirrored(grids, reading.isfft), shape)


def read_added(
    readings: Readings, reading: Reading, part: slice, shape: tuple[int, ...]
) -> Array | None:
    """The pilots that were added to the data, on the file's own scale."""
    if not reading.added:
        return None
    stored = finite(
        "added_pilots", readings.workspace.arrays[reading.added.name], allow_complex=True
    )
    return _grids(reading, reading.added, stored, part, shape)


def read_cells(
    readings: Readings, reading: Reading, part: slice, shape: tuple[int, ...]
) -> tuple[Array, Array | None, Array | None]:
    """The mask, the pilots and the sent grid."""
    grids = functools.partial(_grids, reading, part=part, shape=shape)
    space = readings.workspace
    guard = guard_of(reading)
    guard._check_fits(shape[2])
    mask = np.broadcast_to(np.arange(shape[2]) < shape[2] - guard._inside, shape)
    stated = grids(reading.mask, space.arrays[reading.mask.name]) != 0 if reading.mask else None
    if not reading.sent:
        return mask if stated is None else mask & stated, None, None
    grid = space.sent[reading.sent.name]
    sent, is_data = (grids(reading.sent, each) for each in (grid.symbols, grid.is_data))
    if sent[~mask].any():
        raise OtfsError(f"guard: {reading.sent.name} is not empty in its last delay bins")
    mask = is_data if stated is None else is_data & stated
    return mask, sent * ~mask, sent


def stated_pilots(
    readings: Readings,
    reading: Reading,
    part: slice,
    mask: Array,
    pilots: Array | None,
    scale: float,
) -> Array:
    """Those to estimate a channel from. `mask` and `pilots` are from `read_cells`."""
    shape = mask.shape
    if isinstance(reading.pilots, Impulse):
        pilots = mirrored(reading.pilots.grid(shape, scale), reading.isfft)
    elif reading.pilots:
        stored = readings.workspace.arrays[reading.pilots.name]
        pilots = _grids(
            reading, reading.pilots, finite("pilots", stored, allow_complex=True), part, shape
        )
        pilots = pilots / scale
    if pilots is None:
        raise OtfsError(
            "pilots: must be a grid with the shape of y or of one frame, or one value with its "
            "bins in pilot_delay and pilot_doppler; see --var"
        )
    if mask.all():
        raise OtfsError("mask: is needed beside pilots, with 1 where there is data; see --var")
    pilots = pilots * ~mask
    if not (pilots.any((1, 2)) & mask.any((1, 2))).all():
        raise OtfsError("pilots: each frame needs data, and a pilot in a cell that has no data")
    return np.asarray(pilots)
