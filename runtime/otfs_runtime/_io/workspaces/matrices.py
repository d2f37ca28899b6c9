"""The matrices in a file, and the taps of one that acts on time samples."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._signal import MAX_TAP_VALUES
from .workspace import Workspace

_DUST = 1e-6  # of a matrix's largest entry
_LANCZOS_STEPS, _PROBE_VALUES, _EIGENVALUES = 24, 2048, 256


@dataclass(frozen=True, eq=False)
class StoredMatrix:
    """`values` is [B, R, K], or one sparse matrix. `is_turned` says that it was transposed."""

    name: str
    values: Any
    is_turned: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def frames(self) -> int:
        return len(self.values) if self.values.ndim == 3 else 1

    def of(self, frame: int) -> Any:
        return self.values[frame % self.frames] if self.values.ndim == 3 else self.values

    def turned(self) -> "StoredMatrix":
        values = self.values.swapaxes(1, 2) if self.values.ndim == 3 else self.values.T
        return StoredMatrix(self.name, values, not self.is_turned)

    @functools.cached_property
    def energies(self) -> Array:
        """[B or 1, K], of the columns."""
        if self.values.ndim == 3:
            return np.stack([(abs(each.astype(complex)) ** 2).sum(0) for each in self.values])
        return np.asarray(abs(self.values).power(2).sum(0)).reshape(1, -1)

    @functools.cached_property
    def _spectra(self) -> dict[int, Array]:
        return {}

    def spectrum(self, frame: int) -> Array:
        """Quantiles of the eigenvalues of HᴴH."""
        frame %= self.frames
        if frame not in self._spectra:
            self._spectra[frame] = _quantiles(self.of(frame))
        return self._spectra[frame]


def stored_matrices(space: Workspace) -> list[StoredMatrix]:
    """Those with a matrix's name, and any other complex ones. Frames may be first or last."""
    variables, found = space.variables, []
    for name, array in (space.arrays | variables.sparse).items():
        is_named = variables.is_named(name, "matrix")
        is_open = not variables.is_mapped("matrix") and name in (
            *variables.unmapped(),
            *variables.sparse,
        )
        if array.dtype.kind not in ("iufc" if is_named else "c" * is_open):
            continue
        if name in variables.sparse:
            found.append(StoredMatrix(name, variables.sparse[name].tocsr()))
        elif array.ndim in (2, 3) and name not in space.sent:
            stacks = [array[None]] if array.ndim == 2 else [array, np.moveaxis(array, 2, 0)]
            found += [StoredMatrix(name, each) for each in stacks if min(each.shape[1:]) > 1]
    return sorted(found, key=lambda each: space.is_guess(each.name, "matrix"))


class Diagonals(NamedTuple):
    """Where a matrix in time has its taps. `wrap` is None if it holds the guards' samples too."""

    wrap: str | None
    first_lag: int


def band_of(matrix: StoredMatrix, grid: tuple[int, int]) -> tuple[Diagonals, Array] | None:
    """The taps [B, L, T], if all the entries lie on at most M diagonals that follow each other."""
    size, count = grid[0], matrix.shape[0]
    peaks = abs(matrix.values).max(0) if matrix.values.ndim == 3 else abs(matrix.values)
    rows, columns = (peaks > _DUST * peaks.max()).nonzero()
    if not 0 < len(rows) <= size * count:
        return None
    periods: dict[str | None, int] = {None: 3 * count}
    if count == size * grid[1]:
        periods = {"frame": count}
        if (rows // size == columns // size).all():
            periods["slot"] = size
    windows = {wrap: _window((rows - columns) % each, each) for wrap, each in periods.items()}
    wrap = min(windows, key=lambda each: windows[each][1])
    first, length = windows[wrap]
    if length > min(size, count // 2) or length * count > MAX_TAP_VALUES:
        return None
    taps = np.zeros((matrix.frames, length, count), complex)
    lags = (rows - columns - first) % periods[wrap]
    for frame, each in enumerate(taps):
        each[lags, rows] = np.asarray(matrix.of(frame)[rows, columns]).ravel()
    return Diagonals(wrap, first), taps


def _window(lags: Array, period: int) -> tuple[int, int]:
    """The first lag and the length of the shortest run that holds zero and these, cyclically."""
    marks = np.unique(np.r_[lags, 0, period])
    gaps = np.diff(marks)
    widest = len(gaps) - 1 - int(gaps[::-1].argmax())
    return int(marks[widest + 1]) - period, period - int(gaps[widest]) + 1


def _quantiles(matrix: Any) -> Array:
    """By Lanczos's method, since the eigenvalues themselves would take far longer."""
    columns = matrix.shape[1]
    shape = (columns, min(columns, _PROBE_VALUES // columns + 1))
    now = np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
    now, last, beside = now / np.linalg.norm(now), 0 * now, 0.0
    tridiagonal = np.zeros((_LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1))
    for step in range(_LANCZOS_STEPS):
        moved = (matrix.T @ (matrix @ now).conj()).conj() - beside * last
        tridiagonal[step, step] = along = np.vdot(now, moved).real
        beside = float(np.linalg.norm(moved := moved - along * now))
        if beside <= 1e-6 * tridiagonal[0, 0]:
            break
        tridiagonal[step + 1, step], last, now = beside, now, moved / beside
    values, vectors = np.linalg.eigh(tridiagonal[: step + 1, : step + 1])
    shares = (np.arange(_EIGENVALUES) + 0.5) / _EIGENVALUES
    return np.asarray(values[np.searchsorted(np.cumsum(vectors[0] ** 2), shares)].clip(0))
