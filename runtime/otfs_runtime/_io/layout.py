"""Which axis is which, in a user's arrays."""

from collections.abc import Mapping

import numpy as np

from .._arrays import Array
from .._errors import OtfsError
from .conventions import LAYOUTS


def choose_layout(
    shape: tuple[int, ...], grid: tuple[int, int], known: bool, given: str | None
) -> str:
    """The axes of received grids, as letters. Unless `known`, `grid` is only a default."""
    if given is not None:
        if len(given) != len(shape):
            raise OtfsError(f"--layout: {given} does not fit y of shape {list(shape)}")
        if known and _grid_of(shape, given) != grid:
            raise OtfsError(
                f"--layout: y of shape {list(shape)} as {given} is not {grid[0]}x{grid[1]}"
            )
        return given
    fitting = [
        each for each in LAYOUTS if len(each) == len(shape) and _grid_of(shape, each) == grid
    ]
    if len(fitting) == 1:
        return fitting[0]
    if len(shape) < 2:
        raise OtfsError(
            "y: is a vector; save it as a grid, or use --var samples=NAME if it holds time samples"
        )
    choices = fitting or [each for each in LAYOUTS if len(each) == len(shape)]
    if not choices:
        raise OtfsError(f"y: must have two or three axes, got shape {list(shape)}")
    raise OtfsError(
        f"y: the axes of shape {list(shape)} are ambiguous; give --layout {' or '.join(choices)} "
        "(N is Doppler, M delay and B the batch)"
    )


def _grid_of(shape: tuple[int, ...], layout: str) -> tuple[int, int]:
    return shape[layout.index("M")], shape[layout.index("N")]


def arrange(array: Array, layout: str) -> Array:
    """An array whose leading axes follow `layout`, as [B, N, M, ...]."""
    if "B" not in layout:
        array, layout = array[None], "B" + layout
    return np.moveaxis(array, [layout.index(axis) for axis in "BNM"], [0, 1, 2])


def arrange_paths(
    arrays: Mapping[str, Array], frames: int, layout: str, given: str | None
) -> list[Array]:
    """Path arrays as [P] or [B, P]. A square one follows y in having the batch first or last."""
    has_matrix = any(array.squeeze().ndim > 1 for array in arrays.values())
    arranged = []
    for name, stored in arrays.items():
        array = np.atleast_1d(stored.squeeze())
        if array.ndim == 1 and len(array) == frames > 1 and not has_matrix:
            # One path for each frame, or as many shared paths as there are frames?
            if given is None and stored.ndim > 1:
                raise OtfsError(
                    f"{name}: has as many values as there are frames; give --path-layout P if all "
                    "frames share them as paths, or BP if each frame has one path"
                )
            array = array if given in (None, "P") else array[:, None]
        elif array.ndim == 2:
            batch_last = layout.endswith("B") if given is None else given == "PB"
            if given is None and array.shape[0] != array.shape[1]:
                batch_last = array.shape[1] == frames
            array = array.T if batch_last else array
        arranged.append(array)
    return arranged


def arrange_bits(
    bits: Array, y_shape: tuple[int, ...], layout: str, width: int, matlab: bool
) -> Array:
    """Sent bits as [B, N, M, width]: with an axis of their own, or in the grid's memory order."""
    if bits.shape != (*y_shape, width):
        bits = bits.squeeze()
    if bits.shape == (*y_shape, width):
        return arrange(bits, layout)
    if bits.shape == (width, *y_shape):
        return arrange(np.moveaxis(bits, 0, -1), layout)
    if matlab:
        return arrange(np.moveaxis(bits.reshape((width, *y_shape), order="F"), 0, -1), layout)
    return arrange(bits.reshape(*y_shape, width), layout)
