"""Classical detectors in NumPy, behind the same `Detector.detect` as the learned ones."""

from functools import partial

from otfs_runtime import Detector, ModelSpec, OtfsError
from otfs_runtime.internal import MAX_PATHS, check_choice

from .base import Algorithm, FrameBackend, demapped
from .bound import GenieDetector
from .gibbs import gibbs
from .linear import expectation_propagation
from .node_ep import node_ep
from .nodes import MAX_DENSE_SYMBOLS
from .rake import maximal_ratio_combining
from .sparse import approximate_message_passing, message_passing

PAPER_IDI_TAPS = 5
_DENSE: dict[str, Algorithm] = {"ep-node": node_ep, "gibbs": gibbs}
_ALGORITHMS = {
    "ep": demapped(expectation_propagation),
    "lmmse": demapped(partial(expectation_propagation, iterations=1)),
    "mp": demapped(partial(message_passing, idi_taps=PAPER_IDI_TAPS)),
    "amp": demapped(partial(approximate_message_passing, idi_taps=PAPER_IDI_TAPS)),
    "mrc": demapped(maximal_ratio_combining),
    **_DENSE,
}
BASELINES = (*_ALGORITHMS, "mfb")
# Too slow for a sweep of every detector, or not for the default link.
ONLY_BY_NAME = (*_DENSE, "mrc")


def baseline(
    name: str, modulation: str = "16qam", grid: tuple[int, int] = (64, 16), antennas: int = 1
) -> Detector:
    """A classical detector for a grid (M, N).

    Args:
        name: "ep" and "lmmse" solve with the whole channel exactly. "mp" and "amp" keep five
            Doppler taps a side, as in the paper. "mfb", the matched-filter bound, must be told the
            sent symbols through its `reveal` method before each `detect`. "mrc" is iterative
            maximal-ratio combining, for frames with zeros after each slot. "ep-node" is EP with a
            variance for each real node. "gibbs" samples the exact posterior, starting from EP's
            decisions. Its errors bound the Bayes optimum's from above, and the bound is loose at a
            high SNR on a nearly singular channel. These last two take up to 2,048 symbols.
    """
    check_choice("baseline", name, BASELINES)
    # Of the two families, this is the one whose spec allows every kind of input.
    spec = ModelSpec(family="vamp-gnn", cg_steps=1, modulation=modulation)
    spec = spec.resized(grid, MAX_PATHS, antennas)
    if name == "mfb":
        return GenieDetector(spec)
    if name in _DENSE and spec.delay_bins * spec.doppler_bins > MAX_DENSE_SYMBOLS:
        raise OtfsError(
            f"{name}: holds a dense matrix, so it takes grids of up to {MAX_DENSE_SYMBOLS} "
            f"symbols, not {spec.delay_bins}x{spec.doppler_bins}; use ep"
        )
    return Detector(spec, FrameBackend(spec, _ALGORITHMS[name]))
