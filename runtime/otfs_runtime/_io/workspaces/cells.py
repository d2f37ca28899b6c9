"""Which of a frame's cells hold data under a reading, and what the others hold."""

import functools

import numpy as np

from ..._arrays import Array, finite
from ..._errors import OtfsError
from .axes import Placement
from .channels import guard_of
from .pilots import Impulse
from .readings import Reading, Readings


def _grids(place: Placement, array: Array, part: slice, shape: tuple[int, ...]) -> Array:
    arranged = place.arrange(array)[:, 0]
    return np.broadcast_to(arranged[part] if len(arranged) > 1 else arranged, shape)


def read_cells(
    readings: Readings, reading: Reading, part: slice, shape: tuple[int, ...]
) -> tuple[Array, Array | None, Array | None]:
    """The mask, the pilots and the sent grid."""
    grids = functools.partial(_grids, part=part, shape=shape)
    space = readings.workspace
    mask = np.broadcast_to(guard_of(reading).data_mask(reading.place.grid), shape)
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
        pilots = reading.pilots.grid(shape, scale)
    elif reading.pilots:
        stored = readings.workspace.arrays[reading.pilots.name]
        pilots = _grids(reading.pilots, finite("pilots", stored, allow_complex=True), part, shape)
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
