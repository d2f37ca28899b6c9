#include "host/matrix.h"

#include <cstdint>
#include <numeric>

#include "host/values.h"

namespace otfs {
namespace {

// Of the columns' mean energy. The rounding of the others' floats is not far below that.
constexpr double kEmptyColumn = 1e-12;
// What a column may lose of its energy, as entries that are only rounding errors.
constexpr double kDust = 1e-10;
// Fewer columns measure their own variance too roughly, and do better with that of all.
constexpr int kShortestStream = 16;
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

template <class Visit>
void each_entry(const MatrixRequest& request, std::size_t frame, Visit visit) {
  const otfs_matrix_input& in = request.input;
  Part("h", in.values, frame, request.stored).with_pairs([&](const auto* parts) {
    in.starts.data ? each_sparse(in, parts, visit) : each_dense(in, parts, visit);
  });
}

}  // namespace

// With columns of unit length.
template <class Visit>
void PreparedMatrix::each_kept(const MatrixRequest& request, std::size_t frame, Visit visit) const {
  const double dust = kDust / matrix.rows, unit = unit_, *const factors = factors_.data();
  each_entry(request, frame, [=, places = nodes.data()](int row, int column, double re, double im) {
    re = re * unit * factors[column], im = im * unit * factors[column];
    if (re * re + im * im > dust)
      visit(Entry{row, places[column], static_cast<float>(re), static_cast<float>(im)});
  });
}

void PreparedMatrix::read(const InstructionSet& set, const MatrixRequest& request,
                          std::size_t frame) {
  const otfs_matrix_input& in = request.input;
  mask_.assign(in.columns, 1);
  if (in.mask.data) read_mask({"mask", in.mask, frame, in.columns}, mask_.data());
  unit_ = 1 / std::max(Part("h", in.values, frame, request.stored).checked_peak(set), 1e-300);
  energies_.assign(in.columns, 0);
  each_entry(request, frame,
             [unit = unit_, energies = energies_.data()](int, int column, double re, double im) {
               energies[column] += (re * unit) * (re * unit) + (im * unit) * (im * unit);
             });
  choose_nodes(request);
  if (!matrix.columns) return;

  row_lengths_.assign(matrix.rows, 0), column_lengths_.assign(matrix.columns, 0), edges_.clear();
  each_kept(request, frame,
            [&, rows = row_lengths_.data(), columns = column_lengths_.data()](Entry entry) {
              ++rows[entry.row], ++columns[entry.column];
              if (entry.power() >= Edges::kStrong) edges_.add(entry);
            });
  kept = std::accumulate(row_lengths_.begin(), row_lengths_.end(), std::size_t{0});
  matrix.has_small_blocks = has_small_blocks(request, frame);
  if (!matrix.has_small_blocks) edges_.build(matrix), store(request, frame);
}

void PreparedMatrix::hand_over(const MatrixRequest& request, std::size_t frame, bool with_masked,
                               int axes, ExactDetector& exact) const {
  std::vector<Entry>& entries = exact.entries;
  entries.clear(), exact.columns = matrix.columns;
  each_kept(request, frame, [&](Entry entry) {
    const float length = std::sqrt(matrix.energy[entry.column]);
    entries.push_back({entry.row, entry.column, entry.re * length, entry.im * length});
  });
  if (!with_masked) return;
  // A pilot may be complex among real symbols, and then needs a second column for its other axis.
  const int count = static_cast<int>(nodes.size());
  exact.columns += 2 * count;
  each_entry(request, frame, [&](int row, int column, double re, double im) {
    if (nodes[column] != kMasked || !(energies_[column] > 0)) return;
    const double factor = 1 / std::sqrt(energies_[column]);
    const Entry entry{row, matrix.columns + column, static_cast<float>(re * unit_ * factor),
                      static_cast<float>(im * unit_ * factor)};
    if (!(entry.power() > kDust / matrix.rows)) return;
    entries.push_back(entry);
    if (axes == 1) entries.push_back({row, entry.column + count, -entry.im, entry.re});
  });
}

// Joins the columns that share a row, until a block grows too large.
bool PreparedMatrix::has_small_blocks(const MatrixRequest& request, std::size_t frame) {
  constexpr int kMost = ExactDetector::kSmallBlock;
  if (*std::max_element(row_lengths_.begin(), row_lengths_.end()) > kMost) return false;
  leaders_.assign(matrix.columns, -1), sizes_.assign(matrix.columns, 1);
  row_members_.assign(matrix.rows, -1);
  const auto leader = [&](int node) {
    while (leaders_[node] >= 0) node = leaders_[node];
    return node;
  };
  bool are_small = true;
  each_kept(request, frame, [&](Entry entry) {
    if (!are_small) return;
    int& member = row_members_[entry.row];
    if (member < 0) member = entry.column;
    const int first = leader(member), second = leader(entry.column);
    if (first != second)
      leaders_[second] = first, are_small = (sizes_[first] += sizes_[second]) <= kMost;
  });
  return are_small;
}

// From `energies_`, which were summed at the scale `unit_`. Sets `factors_`, which give the columns
// unit length, and are zero for those left out.
void PreparedMatrix::choose_nodes(const MatrixRequest& request) {
  const int columns = static_cast<int>(request.input.columns);
  const int run = columns / request.streams < kShortestStream ? columns : columns / request.streams;
  double total = 0, heard = 0;
  for (int c = 0; c < columns; ++c)
    total += energies_[c] * mask_[c], heard += energies_[c] * mask_[c] > 0;
  const double mean = total > 1e-200 ? total / heard : 1;
  scale = unit_ / std::sqrt(mean);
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

void PreparedMatrix::store(const MatrixRequest& request, std::size_t frame) {
  const std::size_t pitch = whole_slices(matrix.columns);
  if (kept * kSparseCost >= matrix.rows * pitch) {
    dense_.assign(2 * pitch * whole_slices(matrix.rows), 0);
    each_kept(request, frame, [pitch, values = dense_.data()](Entry entry) {
      const std::size_t row = entry.row, column = entry.column;
      float* re = values + 2 * pitch * (row - row % kTileRows) +
                  (column / kSlice * kTileRows + row % kTileRows) * 2 * kSlice + column % kSlice;
      re[0] = entry.re, re[kSlice] = entry.im;
    });
    matrix.dense = dense_.data();
    return;
  }
  forward_.start(row_lengths_), adjoint_.start(column_lengths_);
  each_kept(request, frame, [&](Entry entry) {
    forward_.add(entry.row, entry.column, entry.re, entry.im);
    adjoint_.add(entry.column, entry.row, entry.re, -entry.im);
  });
  matrix.dense = nullptr, matrix.forward = forward_.get(), matrix.adjoint = adjoint_.get();
}

}  // namespace otfs
