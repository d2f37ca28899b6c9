#include "host/edges.h"

#include <cmath>
#include <numeric>

namespace otfs {
namespace {

constexpr int kMostInRow = 32;       // so that a dense row cannot make the work quadratic
constexpr float kFaintEdge = 1e-3f;  // of |J|²

}  // namespace

void Edges::build(Matrix& matrix) {
  sort_by(&Entry::row, matrix.rows, entries_, by_row_, row_starts_);
  entries_.clear(), row_ends_.resize(matrix.rows);
  for (int row = 0; row < matrix.rows; ++row) {
    const auto first = by_row_.begin() + row_starts_[row],
               end = by_row_.begin() + row_starts_[row + 1];
    const auto kept = end - first > kMostInRow ? first + kMostInRow : end;
    std::nth_element(first, kept, end,
                     [](const Entry& a, const Entry& b) { return a.power() > b.power(); });
    entries_.insert(entries_.end(), first, kept);
    row_ends_[row] = static_cast<int>(kept - by_row_.begin());
  }
  sort_by(&Entry::column, matrix.columns, entries_, by_column_, column_starts_);

  // An element of `sums_` belongs to the node that its `row` names.
  sums_.assign(matrix.columns, {-1, 0, 0, 0}), lengths_.assign(matrix.columns, 0), found_.clear();
  double squares = 0;
  for (int node = 0; node < matrix.columns; ++node) {
    touched_.clear();
    for (int own = column_starts_[node]; own < column_starts_[node + 1]; ++own) {
      const Entry a = by_column_[own];
      for (int other = row_starts_[a.row]; other < row_ends_[a.row]; ++other) {
        const Entry& b = by_row_[other];
        Entry& sum = sums_[b.column];
        if (sum.row != node) sum = {node, b.column, 0, 0}, touched_.push_back(b.column);
        sum.re += a.re * b.re + a.im * b.im;
        sum.im += a.re * b.im - a.im * b.re;
      }
    }
    for (const int neighbour : touched_) {
      const Entry& edge = sums_[neighbour];
      if (neighbour == node || edge.power() < kFaintEdge) continue;
      found_.push_back(edge), ++lengths_[node];
      squares += edge.power() * edge.power();
    }
  }
  slices_.start(lengths_);
  for (const Entry& edge : found_)
    slices_.add(edge.row, edge.column, edge.power(), edge.re * edge.re - edge.im * edge.im);
  const int nodes = std::accumulate(matrix.counts, matrix.counts + matrix.streams, 0);
  matrix.edges = slices_.get(), matrix.peak = static_cast<float>(std::sqrt(squares / nodes));
}

}  // namespace otfs
