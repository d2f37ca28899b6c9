// A symmetric matrix that is zero outside a band of varying width, and its Cholesky factor U.
// Both keep the upper half, in square tiles of doubles. A dense matrix is the widest band.
#pragma once

#include <vector>

#include "kernel.h"

namespace otfs {

class Band {
 public:
  // Row r has entries up to column ends[r] − 1. The ends never fall, and fill whole tiles.
  void shape(const std::vector<int>& ends);
  // The multiply-adds of `factor` and `inverse_diagonal`, and the doubles that each half holds.
  double work() const { return work_; }
  std::size_t size() const { return starts_.back() * kTile * kTile; }

  void clear(const InstructionSet& set);
  // Adds AᵀA, where A has a row of tiles: values[i] is in the tile column places[i], which rise.
  void add_gram(const std::vector<int>& places, const Tile* values);
  double at(int row, int column) const;

  // Factors scale · matrix + diag(ridges), where the ridges are above zero.
  void factor(double scale, const double* ridges);
  // x = (UᵀU)⁻¹x
  void solve(double* x) const;
  // The diagonal of (UᵀU)⁻¹, by Takahashi's recursion. It uses the factor up.
  void inverse_diagonal(double* out);

 private:
  int count() const { return static_cast<int>(ends_.size()); }
  std::size_t place(int row, int column) const { return starts_[row] + (column - row); }

  const InstructionSet* set_ = nullptr;
  double work_ = 0;
  std::vector<int> ends_;  // in tiles
  std::vector<std::size_t> starts_;
  std::vector<Tile> negated_, factor_, column_;  // `negated_` is minus the matrix
};

}  // namespace otfs
