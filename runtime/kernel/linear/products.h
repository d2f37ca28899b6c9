// Products with a stored matrix, dense or sparse.
#pragma once

#include "simd/grid.h"
#include "simd/lanes.h"

namespace otfs {
namespace {

// Interleaves `count` values, so that a gather takes both parts of one in a single load.
inline void pair_up(Signal x, int count, float* __restrict pairs) {
  const float* __restrict re = x.re, * __restrict im = x.im;
  for (int i = 0; i < count; ++i) pairs[2 * i] = re[i], pairs[2 * i + 1] = im[i];
}

// The rows from `row` on, folded with add(total, the entries, the values in their columns).
template <class Add>
OTFS_INLINE Complex fold_rows(const Slices& matrix, int row, const float* pairs, Add add) {
  const int slice = row / kSlice, lane = row % kSlice;
  Complex total{};
  for (Index step = matrix.steps[slice], end = matrix.steps[slice + 1]; step < end; ++step) {
    const float* values = matrix.values + 2 * kSlice * step + lane;
    total = add(total, Complex{load(values), load(values + kSlice)},
                gather_pairs(pairs, matrix.columns + kSlice * step + lane));
  }
  return total;
}

__attribute__((noinline)) Complex sparse_product(const Slices& matrix, int row,
                                                 const float* pairs) {
  return fold_rows(matrix, row, pairs, [](Complex total, Complex entry, Complex x) {
    return multiply_add(total, entry, x);
  });
}

// A vector's worth of a dense matrix's rows. They stay in the cache between the two products.
class DenseRows {
 public:
  DenseRows(const Matrix& matrix, int first)
      : columns_(matrix.columns),
        count_(matrix.rows - first < kLanes ? matrix.rows - first : kLanes),
        pitch_(round_up(columns_, kSlice)),
        values_(matrix.dense + 2 * pitch_ * first) {}

  __attribute__((noinline)) Complex times(Signal x) const {
    float re[kLanes] = {}, im[kLanes] = {};
    for (int row = 0; row < count_; row += kTileRows) {
      Complex totals[kTileRows] = {};
      for (Index i = 0; i < columns_; i += kLanes) {
        const Complex v = x.at(i);
        OTFS_UNROLL for (int r = 0; r < kTileRows; ++r) totals[r] =
            multiply_add(totals[r], entries(row, r, i), v);
      }
      OTFS_UNROLL for (int r = 0; r < kTileRows; ++r) {
        re[row + r] = sum(totals[r].re);
        im[row + r] = sum(totals[r].im);
      }
    }
    return {load(re), load(im)};
  }

  __attribute__((noinline)) void add_adjoint(Complex image, Signal out) const {
    for (int row = 0; row < count_; row += kTileRows) {
      Complex factors[kTileRows];
      OTFS_UNROLL for (int r = 0; r < kTileRows; ++r)
          factors[r] = {splat(image.re[row + r]), splat(image.im[row + r])};
      for (Index i = 0; i < columns_; i += kLanes) {
        Complex total = out.at(i);
        OTFS_UNROLL for (int r = 0; r < kTileRows; ++r) total =
            multiply_add(total, conj(entries(row, r, i)), factors[r]);
        out.set(i, total);
      }
    }
  }

 private:
  OTFS_INLINE Complex entries(int band, int row, std::size_t i) const {
    const float* re =
        values_ + 2 * pitch_ * band + (i / kSlice * kTileRows + row) * 2 * kSlice + i % kSlice;
    return {load(re), load(re + kSlice)};
  }

  int columns_, count_;
  Index pitch_;
  const float* values_;
};

}  // namespace
}  // namespace otfs
