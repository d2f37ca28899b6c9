"""How values for each QAM level of each node are laid out.

They are [B, levels, M, 2N]. In a graph for ONNX Runtime they are [B, 2, levels, M·N], with the
nodes in two halves, because it reduces an axis several times faster if the axes before it hold more
than one entry.
"""

from torch import Tensor

from .forms import as_nodes, exporting, fusing, lengths, sum_terms, total, with_lengths


def _in_halves() -> bool:
    return exporting() and not fusing()


def level_axis() -> int:
    return 2 if _in_halves() else 1


def by_level(x: Tensor) -> Tensor:
    """[B, C, M, 2N] in the levels' layout."""
    if not _in_halves():
        return as_nodes(x)
    channels, size, width = (int(length) for length in x.shape[1:])
    if channels == 1:
        return x.reshape(-1, 2, 1, size * width // 2)
    return x.reshape(-1, channels, 2, size * width // 2).transpose(1, 2)


def on_grid(x: Tensor, like: Tensor) -> Tensor:
    """The inverse of `by_level`, for the grid of `like`."""
    if not _in_halves():
        return with_lengths(x, lengths(x)[:1] + lengths(like)[1:])
    channels = int(x.shape[2])
    whole = x if channels == 1 else x.transpose(1, 2)
    return whole.reshape(-1, channels, int(like.shape[2]), int(like.shape[3]))


def mix(matrix: Tensor, x: Tensor) -> Tensor:
    """A matrix times the level axis."""
    if fusing():
        count, *grid = lengths(x)
        terms = x[:, None] * matrix[..., None, None]
        return sum_terms(terms, [len(matrix)], count, grid)
    if exporting():
        return matrix @ x
    return matrix.expand(len(x), -1, -1).bmm(x.flatten(2)).view(len(x), -1, *x.shape[2:])


def level_sum(x: Tensor) -> Tensor:
    return total(x, level_axis())


def each_level(levels: Tensor) -> Tensor:
    """Values [levels, 1, 1] in the levels' layout."""
    return levels[:, 0] if _in_halves() else levels
