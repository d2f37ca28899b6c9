#include "host/matrix.h"

#include <cstdint>
#include <numeric>

#include "host/values.h"

namespace otfs {
namespace {

// Of the columns' mean energy. That is 50 dB below the least noise that the detector assumes.
constexpr double kEmptyColumn = 1e-10;
// What a column may lose of its energy, as entries that are only rounding errors.
constexpr double kDust = 1e-7;
// An entry of a sparse matrix takes as long as this many of a dense one.
constexpr std::size_t kSparseCost = 6;

constexpr int whole_slices(int count) { return (count + kSlice - 1) / kSlice * kSlice; }

// These two call visit(row, column, re, im).
template <class Real, class Visit>
void each_dense(const otfs_matrix_input& in, const Real* parts, Visit visit) {
  const int rows = static_cast<int>(in.rows), columns = static_cast<int>(in.columns);
  if (in.order == OTFS_BY_ROWS) {
    for (int row = 0; row < rows; ++row, parts += 2 * columns) {
      for (int column = 0; column < columns; ++column)
        visit(row, column, parts[2 * column], parts[2 * column + 1]);
    }
    return;
  }
  // A slice of columns at a time, since the matrix is written by rows.
  for (int first = 0; first < columns; first += kSlice) {
    for (int row = 0, end = std::min(first + kSlice, columns); row < rows; ++row) {
      for (int column = first; column < end; ++column) {
        const Real* pair = parts + 2 * (static_cast<std::size_t>(column) * rows + row);
        visit(row, column, pair[0], pair[1]);
      }
    }
  }
}

template <class Real, class Visit>
void each_sparse(const otfs_matrix_input& in, const Real* parts, Visit visit) {
  const auto whole = [](const otfs_array& array, int at) {
    return array.type == OTFS_INT32
               ? static_cast<const std::int32_t*>(array.data)[at]
               : static_cast<int>(static_cast<const std::int64_t*>(array.data)[at]);
  };
  const bool by_rows = in.order == OTFS_BY_ROWS;
  for (int line = 0; line + 1 < static_cast<int>(in.starts.count); ++line) {
    for (int at = whole(in.starts, line), end = whole(in.starts, line + 1); at < end; ++at) {
      const int index = whole(in.indices, at);
      visit(by_rows ? line : index, by_rows ? index : line, parts[2 * at], parts[2 * at + 1]);
    }
  }
}

}  // namespace

void PreparedMatrix::read(const MatrixRequest& request, std::size_t frame) {
  const otfs_matrix_input& in = request.input;
  mask_.assign(in.columns, 1);
  if (in.mask.data) read_mask({"mask", in.mask, frame, in.columns}, mask_.data());
  const Part values("h", in.values, frame, request.stored);
  const double unit = 1 / std::max(values.checked_peak(), 1e-300);  // so no square overflows
  values.with_pairs([&](const auto* parts) {
    read_entries(request, unit, [&](auto visit) {
      in.starts.data ? each_sparse(in, parts, visit) : each_dense(in, parts, visit);
    });
  });
}

// From `energies_`, which were summed at the scale `unit`. Sets `factors_`, which give the columns
// unit length, and are zero for those left out.
void PreparedMatrix::choose_nodes(const MatrixRequest& request, double unit) {
  const int columns = static_cast<int>(request.input.columns), run = columns / request.streams;
  double total = 0, heard = 0;
  for (int c = 0; c < columns; ++c)
    total += energies_[c] * mask_[c], heard += energies_[c] * mask_[c] > 0;
  const double mean = total > 1e-200 ? total / heard : 1;
  scale = unit / std::sqrt(mean);
  nodes.resize(columns), factors_.assign(columns, 0), node_energies_.clear();
  matrix.rows = static_cast<int>(request.input.rows), matrix.streams = 0;
  for (int c = 0, last_stream = -1; c < columns; ++c) {
    nodes[c] = !mask_[c] ? kMasked : kEmpty;
    if (!mask_[c] || !(energies_[c] > kEmptyColumn * mean)) continue;
    if (c / run != last_stream) {
      last_stream = c / run;
      node_energies_.resize(whole_slices(static_cast<int>(node_energies_.size())), 1);
      matrix.starts[matrix.streams] = static_cast<int>(node_energies_.size());
      matrix.counts[matrix.streams++] = 0;
    }
    nodes[c] = static_cast<int>(node_energies_.size()), ++matrix.counts[matrix.streams - 1];
    node_energies_.push_back(static_cast<float>(energies_[c] / mean));
    factors_[c] = 1 / std::sqrt(energies_[c]);
  }
  matrix.starts[matrix.streams] = matrix.columns = static_cast<int>(node_energies_.size());
  matrix.energy = node_energies_.data();
}

template <class Entries>
void PreparedMatrix::read_entries(const MatrixRequest& request, double unit, Entries each_entry) {
  energies_.assign(request.input.columns, 0);
  each_entry([unit, energies = energies_.data()](int, int column, double re, double im) {
    energies[column] += (re * unit) * (re * unit) + (im * unit) * (im * unit);
  });
  choose_nodes(request, unit);
  if (!matrix.columns) return;

  const double dust = kDust / matrix.rows;
  const auto each_kept = [&, factors = factors_.data(), places = nodes.data()](auto visit) {
    each_entry([=](int row, int column, double re, double im) {
      re = re * unit * factors[column], im = im * unit * factors[column];
      if (re * re + im * im > dust)
        visit(Edges::Entry{row, places[column], static_cast<float>(re), static_cast<float>(im)});
    });
  };
  row_lengths_.assign(matrix.rows, 0), column_lengths_.assign(matrix.columns, 0), edges_.clear();
  each_kept([&, rows = row_lengths_.data(), columns = column_lengths_.data()](Edges::Entry entry) {
    ++rows[entry.row], ++columns[entry.column];
    if (entry.power() >= Edges::kStrong) edges_.add(entry);
  });
  edges_.build(matrix);

  const std::size_t kept =
      std::accumulate(row_lengths_.begin(), row_lengths_.end(), std::size_t{0});
  const std::size_t pitch = whole_slices(matrix.columns);
  if (kept * kSparseCost >= matrix.rows * pitch) {
    dense_.assign(2 * pitch * whole_slices(matrix.rows), 0);
    each_kept([pitch, values = dense_.data()](Edges::Entry entry) {
      const std::size_t row = entry.row, column = entry.column;
      float* re = values + 2 * pitch * (row - row % kTileRows) +
                  (column / kSlice * kTileRows + row % kTileRows) * 2 * kSlice + column % kSlice;
      re[0] = entry.re, re[kSlice] = entry.im;
    });
    matrix.dense = dense_.data();
    return;
  }
  forward_.start(row_lengths_), adjoint_.start(column_lengths_);
  each_kept([&](Edges::Entry entry) {
    forward_.add(entry.row, entry.column, entry.re, entry.im);
    adjoint_.add(entry.column, entry.row, entry.re, -entry.im);
  });
  matrix.dense = nullptr, matrix.forward = forward_.get(), matrix.adjoint = adjoint_.get();
}

}  // namespace otfs
