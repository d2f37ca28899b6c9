"""The time and memory of `detect_matrix`, beside a dense LMMSE solve."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from otfs_runtime import detect_matrix
from otfs_runtime.internal import Array, require, tracked

from ._latency import peak_mb
from ._matrix_link import MatrixLink, StreamFrame
from ._report import Row, Table

_LARGEST_DENSE = 2048  # columns; past that, the solve takes seconds
_SHARED = 16  # frames on one matrix


def matrix_table(links: Sequence[MatrixLink], frames: int, seed: int, progress: bool) -> Table:
    with require("threadpoolctl", "bench", "timing").threadpool_limits(1):
        rows = [_row(link, frames, seed) for link in tracked(links, "case", progress)]
    note = (
        "Times are means for one frame on one thread. sparse_ms and dense_ms give the matrix in "
        f"that form, and shared_ms has {_SHARED} frames on it. added_mb is what the first call "
        "adds to a new process."
    )
    return Table("matrix", "Time and memory of detect_matrix", rows, note=note)


def _row(link: MatrixLink, count: int, seed: int) -> Row:
    from scipy.sparse import csr_matrix

    rng, times, nonzeros = np.random.default_rng(seed), dict[str, float](), 0
    for index in range(count + 1):
        (frame,) = link.simulate_streams(1, rng)
        h = csr_matrix(frame.matrix)
        for name, (call, share) in _calls(link, frame, h).items():
            began = time.perf_counter()
            call()
            taken = (time.perf_counter() - began) * 1e3 / share / count
            times[name] = times.get(name, 0) + taken * bool(index)  # the first warms up
        nonzeros += h.nnz * bool(index)
    added = _added_mb(link, frame, h)
    return {
        "waveform": link.waveform,
        "grid": f"{link.delay_bins}x{link.doppler_bins}",
        "rows": h.shape[0],
        "columns": h.shape[1],
        "nonzeros": round(nonzeros / count),
        **dict.fromkeys(("sparse_ms", "shared_ms", "dense_ms", "lmmse_ms")),
        **times,
        "ns_per_nonzero": times["sparse_ms"] * 1e6 * count / nonzeros,
        "added_mb": added,
        "bytes_per_nonzero": added * 1e6 / h.nnz,
    }


def _calls(
    link: MatrixLink, frame: StreamFrame, h: Any
) -> dict[str, tuple[Callable[[], object], int]]:
    """What is timed, and how many frames each call has."""
    y, noise = frame.y.ravel(), frame.noise_var
    calls: dict[str, tuple[Callable[[], object], int]] = {
        "sparse_ms": (lambda: _detect(link, y, h, noise), 1),
        "shared_ms": (lambda: _detect(link, np.tile(y, (_SHARED, 1)), h, noise), _SHARED),
    }
    if h.shape[1] <= _LARGEST_DENSE:
        dense = h.toarray()
        calls["dense_ms"] = (lambda: _detect(link, y, dense, noise), 1)
        calls["lmmse_ms"] = (lambda: _lmmse(y, dense, noise), 1)
    return calls


def _detect(link: MatrixLink, y: Array, h: Any, noise_var: float) -> object:
    return detect_matrix(y, h, noise_var, modulation=link.modulation, streams=link.streams)


def _lmmse(y: Array, h: Array, noise_var: float) -> Array:
    back = h.conj().T
    return np.linalg.solve(back @ h + noise_var * np.eye(len(back)), back @ y)


def _added_mb(link: MatrixLink, frame: StreamFrame, h: Any) -> float:
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"y": frame.y.ravel(), "data": h.data, "indices": h.indices, "starts": h.indptr}
        for name, array in arrays.items():  # a pickle would raise the peak with a second copy
            np.save(Path(folder, f"{name}.npy"), array)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_weigh, link, folder, h.shape, frame.noise_var).result()


def _weigh(link: MatrixLink, folder: str, shape: tuple[int, int], noise_var: float) -> float:
    from scipy.sparse import csr_matrix

    y, data, indices, starts = (
        np.load(Path(folder, f"{name}.npy")) for name in ("y", "data", "indices", "starts")
    )
    h = csr_matrix((data, indices, starts), shape)
    _detect(link, np.ones(link.streams, complex), np.eye(link.streams), 1)  # loads the model
    with suppress(OSError):  # Linux can forget the peak that loading has left
        Path("/proc/self/clear_refs").write_text("5")
    before = peak_mb()
    _detect(link, y, h, noise_var)
    return peak_mb() - before
