"""The fixed batch sizes that a CUDA graph needs, and the memory that they take."""

from .._model import TARGETS, ModelFile


def padded_sizes(largest: int, ratio: int) -> list[int]:
    """The powers of `ratio` below `largest`, and then `largest`."""
    sizes = [1]
    while sizes[-1] < largest:
        sizes.append(min(ratio * sizes[-1], largest))
    return sizes


def frame_bytes(model: ModelFile) -> int:
    """About the most working memory that one frame takes, where a graph runs node by node.

    That is three tables over the pairs of `Interference`'s entries, and some hundreds of values for
    each symbol and for each of its taps. A graph that counts on TensorRT's fusion took 3 to 13
    times as many of the latter.
    """
    spec, unfused = model.spec, 1 if model.target == TARGETS[0] else 13
    count, symbols = spec.max_taps or spec.max_paths, spec.delay_bins * spec.doppler_bins
    entries = 2 * count - 1 if spec.max_taps else spec.antennas * count**2
    per_tap = 40 if spec._takes_taps else 100
    return 4 * (3 * entries**2 + unfused * symbols * (300 + per_tap * spec.antennas * count))
