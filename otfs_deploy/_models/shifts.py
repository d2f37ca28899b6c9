"""The channel matrix and its relatives as fixed-degree operators on real tensors.

In time, every operator here is a sum of a tap times a delayed row: a gather, a product and a sum.
A channel has P taps on each of A antennas, held as A·P channels, one antenna after another.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .forms import (
    as_index,
    fusable_count,
    fusing,
    gather_rows,
    lengths,
    row_starts,
    sum_terms,
    with_lengths,
)
from .operators import Basis

# Gauss's trick: from the two parts of a signal, from those of a tap, and back from the terms.
_SIGNAL_TERMS, _TAP_TERMS = [[1, 1, 0], [1, 0, 1]], [[1, -1, 1], [0, 1, 1]]
_FROM_TERMS = [[1, 1], [0, 1], [-1, 0]]


class Shifts:
    """Moves every row by each tap's delay [B, A·P], forwards or backwards.

    A wrapped row moves by `slots` time slots: one in H, two in H∘H and none in |H|². `blocks` is a
    hint: one antenna's signals in time may be cut into so many runs of rows, as [B, K, M/K, 2N].
    """

    def __init__(
        self, basis: Basis, delays: Tensor, direction: int, antennas: int, wrap_in: str
    ) -> None:
        self.basis, self._antennas, self._taps = basis, antennas, int(delays.shape[1])
        self._delays, self._direction = delays, direction
        # In a frame wrap, a row that passes the end of the delay axis comes from the next slot.
        self._slot_step = int(wrap_in == "frame")

    def weights(self, taps: Tensor, blocks: int = 1) -> Tensor:
        """Complex taps [B, A·P, M, 2N] as `apply` takes them. Several may be joined on axis 1."""
        raise NotImplementedError

    def apply(
        self,
        x: Tensor,
        weights: Tensor,
        from_doppler: bool = False,
        slots: int = 1,
        blocks: int = 1,
    ) -> Tensor:
        """For x [B, C, M, 2N], or an earlier call's result. `finish` turns that into a signal."""
        raise NotImplementedError

    def finish(self, result: Tensor, matrix: NDArray[Any] | None = None) -> Tensor:
        """A result of `apply` as a signal in time, or as rows [B, C, M, 2N] times a matrix."""
        raise NotImplementedError

    def adjoint(self, taps: Tensor, slots: int = 1) -> Tensor:
        """The conjugate of each tap [B, A·P, M, 2N], moved by its own delay. Backwards, these are
        the taps of the conjugate transpose."""
        raise NotImplementedError

    def _sources(self, delays: Tensor) -> tuple[Tensor, Tensor]:
        """[B, taps, M]: the row that each row comes from, and its wraps: −1, 0 or 1."""
        size = self.basis.delay_bins
        source = self.basis.constant(np.arange(size))
        source = source - delays[:, :, None] if self._direction > 0 else source + delays[:, :, None]
        wraps = torch.floor((source + 0.5) / size)
        return source - size * wraps, wraps


def shifts(basis: Basis, delays: Tensor, direction: int, antennas: int, wrap_in: str) -> Shifts:
    return (FusedShifts if fusing() else _ByRow)(basis, delays, direction, antennas, wrap_in)


class _ByRow(Shifts):
    """Gathers whole rows. Gauss's trick makes a complex product from three real ones:

        (a + jb)(c + jd) = (k₁ − k₃) + j(k₁ + k₂),  k₁ = (a + b)c,  k₂ = a(d − c),  k₃ = b(c + d)

    A result is the sums of these three terms, in rows of 3N. The next matrix product adds them up.
    """

    def __init__(self, basis: Basis, delays: Tensor, *settings: Any) -> None:
        super().__init__(basis, delays, *settings)
        self._signal_terms, self._tap_terms, self._from_terms = (
            np.kron(each, np.eye(basis.doppler_bins))
            for each in (_SIGNAL_TERMS, _TAP_TERMS, _FROM_TERMS)
        )
        row, wraps = self._sources(delays)
        self._rows = as_index(2 * row - wraps if self._direction > 0 else 2 * row + wraps)
        self._tables: dict[tuple[int, int], Tensor] = {}
        self._matrices: dict[object, Tensor] = {}

    def weights(self, taps: Tensor, blocks: int = 1) -> Tensor:
        return self._grouped(taps @ self.basis.constant(self._tap_terms), blocks)

    def apply(
        self,
        x: Tensor,
        weights: Tensor,
        from_doppler: bool = False,
        slots: int = 1,
        blocks: int = 1,
    ) -> Tensor:
        basis, (groups, rows, width) = self.basis, lengths(x)
        if (key := (width, from_doppler, slots)) not in self._matrices:
            start = basis.dft.T if from_doppler else np.eye(2 * basis.doppler_bins)
            start = start if width == len(start) else self._from_terms @ start
            self._matrices[key] = self._with_later(start @ self._signal_terms, slots)
        table = self._table(groups * rows // basis.delay_bins, blocks)
        return (gather_rows(x @ self._matrices[key], 3 * basis.doppler_bins, table) * weights).sum(
            2
        )

    def finish(self, result: Tensor, matrix: NDArray[Any] | None = None) -> Tensor:
        if (key := None if matrix is None else matrix.tobytes()) not in self._matrices:
            whole = self._from_terms if matrix is None else self._from_terms @ matrix
            self._matrices[key] = self.basis.constant(whole)
        return result @ self._matrices[key]

    def adjoint(self, taps: Tensor, slots: int = 1) -> Tensor:
        conjugate = np.diag(np.repeat([1, -1], self.basis.doppler_bins))
        table = self._rows + self._starts(self._taps)[..., None]
        return gather_rows(taps @ self._with_later(conjugate, slots), len(conjugate), table)

    def _with_later(self, matrix: NDArray[Any], slots: int) -> Tensor:
        """A matrix that gives rows in time, beside one that gives them as they are once wrapped."""
        by_slot = matrix.reshape(len(matrix), -1, self.basis.doppler_bins)
        later = np.roll(by_slot, self._slot_step * self._direction * slots, axis=2)
        return self.basis.constant(np.hstack([matrix, later.reshape(matrix.shape)]))

    def _table(self, channels: int, blocks: int) -> Tensor:
        if (channels, blocks) not in self._tables:
            starts = self._starts(channels)[..., None, None]
            self._tables[channels, blocks] = self._grouped(self._rows, blocks) + starts
        return self._tables[channels, blocks]

    def _starts(self, channels: int) -> Tensor:
        return row_starts(self._delays, channels, 2 * self.basis.delay_bins)

    def _grouped(self, values: Tensor, blocks: int) -> Tensor:
        """[B, A·P, M, ...] → [B, A, P, M, ...], or [B, K, P, M/K, ...] for K blocks. ONNX Runtime
        sums over an axis several times faster if the axes before it hold more than one entry."""
        count, size, *rest = lengths(values)
        if blocks == 1:
            return values.reshape(-1, self._antennas, count // self._antennas, size, *rest)
        return values.reshape(-1, count, blocks, size // blocks, *rest).transpose(1, 2).contiguous()


class FusedShifts(Shifts):
    """Has no matrix product, which would end a fused kernel. Its delays may be negative.

    A tap gives two terms: its real part times the signal, and its imaginary part times j times the
    signal. Taps of zero pad the terms to a number whose sum fuses.
    """

    def __init__(self, basis: Basis, delays: Tensor, *settings: Any) -> None:
        super().__init__(basis, delays, *settings)
        self._each = self._taps // self._antennas
        self._count = fusable_count(self._each)
        self._tables: dict[tuple[int, ...], Tensor] = {}

    def weights(self, taps: Tensor, blocks: int = 1) -> Tensor:
        size, slots = self.basis.delay_bins, self.basis.doppler_bins
        parts = self._padded(taps).reshape(-1, self._antennas, self._count, size, 2, 1, slots)
        if self._count > self._each:
            exists = np.arange(self._count) < self._each
            parts = parts * self.basis.constant(exists.reshape(-1, 1, 1, 1, 1))
        return parts.transpose(3, 4).reshape(-1, self._antennas, 2 * self._count, size, 1, slots)

    def apply(
        self,
        x: Tensor,
        weights: Tensor,
        from_doppler: bool = False,
        slots: int = 1,
        blocks: int = 1,
    ) -> Tensor:
        return self.apply_each(x, weights, from_doppler, (slots,) * lengths(x)[0])

    def apply_each(
        self, x: Tensor, weights: Tensor, from_doppler: bool, slots: tuple[int, ...]
    ) -> Tensor:
        """As `apply`, with `slots` for each channel."""
        size, width = self.basis.delay_bins, 2 * self.basis.doppler_bins
        x = with_lengths(x, [len(slots), size, width])
        x = x @ self.basis.to_time if from_doppler else x
        variants = self._variants(x, max(slots), [[0, 1], [1, 0]], [[1, 1], [-1, 1]])
        moved = gather_rows(variants, width, self._table(slots))
        terms = moved.reshape(-1, *lengths(moved)[:-1], 2, width // 2) * weights
        return sum_terms(terms, lengths(terms)[:1], 2 * self._count, [1, size * width])

    def finish(self, result: Tensor, matrix: NDArray[Any] | None = None) -> Tensor:
        if matrix is None:
            return result
        rows = [lengths(result)[0], self.basis.delay_bins, len(matrix)]
        return with_lengths(result, rows) @ self.basis.constant(matrix)

    def adjoint(self, taps: Tensor, slots: int = 1) -> Tensor:
        count, size, width = lengths(taps)
        (row, wraps), rolls = self._sources(self._delays), 2 * slots + 1
        starts = row_starts(self._delays, count, rolls * size)[..., None]
        table = as_index(rolls * row + slots * (wraps + 1)) + starts
        return gather_rows(self._variants(taps, slots, [[0, 1]], [[1, -1]]), width, table)

    def _variants(self, x: Tensor, reach: int, parts: Any, signs: Any) -> Tensor:
        """Each row moved by −`reach` to `reach` slots. Each of those has a variant for each pair of
        `parts` that gives its real and imaginary half, with `signs`."""
        count, moves = self.basis.doppler_bins, np.arange(-reach, reach + 1)[:, None]
        slot = (np.arange(count) + self._slot_step * moves) % count
        index = count * np.array(parts)[:, :, None] + slot[:, None, None]
        factors = np.broadcast_to(np.array(signs)[:, :, None], index.shape)
        picked = x.index_select(3, self.basis.constant(index.ravel(), torch.int32))
        return picked * self.basis.constant(factors.ravel())

    def _table(self, slots: tuple[int, ...]) -> Tensor:
        """[B, max(A, C), terms, M]: the variant that each term reads."""
        if slots not in self._tables:
            basis, size, reach = self.basis, self.basis.delay_bins, max(slots)
            row, wraps = (
                each.reshape(-1, self._antennas, self._count, 1, size)
                for each in self._sources(self._padded(self._delays))
            )
            rolls, moves = 2 * reach + 1, basis.constant(np.reshape(slots, (-1, 1, 1, 1)))
            table = as_index(2 * (rolls * row + moves * wraps + reach) + basis.constant([[0], [1]]))
            table = table.reshape(-1, lengths(table)[0], 2 * self._count, size)
            starts = row_starts(self._delays, len(slots), 2 * rolls * size)
            self._tables[slots] = table + starts[..., None, None]
        return self._tables[slots]

    def _padded(self, values: Tensor) -> Tensor:
        """Each antenna's last tap stands in for those that it lacks."""
        if self._count == self._each:
            return values
        own = np.minimum(np.arange(self._count), self._each - 1)
        index = np.add.outer(self._each * np.arange(self._antennas), own)
        return values.index_select(1, self.basis.constant(index.ravel(), torch.int32))
