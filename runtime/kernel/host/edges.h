// The GNN's graph for a matrix: the strong entries of J, which is HᴴH off its diagonal.
#pragma once

#include <vector>

#include "exact/system.h"
#include "host/slices.h"

namespace otfs {

// All of HᴴH would cost more than the detection, so this multiplies only H's strong entries.
class Edges {
 public:
  // Of a column's energy. Taking fainter entries too saved under 2% of the errors in trials.
  static constexpr float kStrong = 1.0f / 128;

  void clear() { entries_.clear(); }
  void add(const Entry& entry) { entries_.push_back(entry); }

  // Sets the matrix's `edges` and `peak`, which are valid until the next call.
  void build(Matrix& matrix);

 private:
  std::vector<Entry> entries_, by_row_, by_column_, found_, sums_;
  std::vector<int> row_starts_, row_ends_, column_starts_, lengths_, touched_;
  SlicesBuilder slices_;
};

}  // namespace otfs
