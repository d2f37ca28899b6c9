#include "exact/band.h"

#include <algorithm>
#include <cmath>

namespace otfs {
namespace {

// Takes the rows above `row` out of it, as the diagonal tile `u` weights them.
void eliminate(const Tile& u, int row, Tile& tile) {
  double left[kTile];
  std::copy_n(tile.v[row], kTile, left);
  for (int k = 0; k < row; ++k) {
    for (int c = 0; c < kTile; ++c) left[c] -= u.v[k][row] * tile.v[k][c];
  }
  std::copy_n(left, kTile, tile.v[row]);
}

// tile = u⁻ᵀ · tile. A diagonal tile holds the inverses of its diagonal's entries.
void divide(const Tile& u, Tile& tile) {
  for (int row = 0; row < kTile; ++row) {
    eliminate(u, row, tile);
    for (double& each : tile.v[row]) each *= u.v[row][row];
  }
}

}  // namespace

void Band::shape(const std::vector<int>& ends) {
  ends_.clear(), starts_.assign(1, 0), work_ = 0;
  for (std::size_t last = kTile - 1; last < ends.size(); last += kTile) {
    ends_.push_back((ends[last] + kTile - 1) / kTile);
    const int width = ends_.back() - count() + 1;
    starts_.push_back(starts_.back() + width);
    work_ += 1.5 * width * width * kTile * kTile * kTile;
  }
}

void Band::clear(const InstructionSet& set) {
  set_ = &set;
  negated_.assign(starts_.back(), {}), factor_.resize(starts_.back()), column_.resize(count());
}

void Band::add_gram(const std::vector<int>& places, const Tile* values) {
  for (std::size_t i = 0; i < places.size(); ++i) {
    for (std::size_t k = i; k < places.size() && places[k] < ends_[places[i]]; ++k)
      set_->subtract_product(negated_[place(places[i], places[k])], values[i], true, values[k]);
  }
}

double Band::at(int row, int column) const {
  const auto [low, high] = std::minmax(row, column);
  if (high / kTile >= ends_[low / kTile]) return 0;
  return -negated_[place(low / kTile, high / kTile)].v[low % kTile][high % kTile];
}

void Band::factor(double scale, const double* ridges) {
  for (int j = 0, first = 0; j < count(); ++j, ridges += kTile) {
    for (std::size_t t = starts_[j]; t < starts_[j + 1]; ++t) {
      for (int r = 0; r < kTile; ++r) {
        for (int c = 0; c < kTile; ++c) factor_[t].v[r][c] = -scale * negated_[t].v[r][c];
      }
    }
    while (ends_[first] <= j) ++first;
    for (int k = first; k < j; ++k) {
      for (int c = j; c < ends_[k]; ++c)
        set_->subtract_product(factor_[place(j, c)], factor_[place(k, j)], true,
                               factor_[place(k, c)]);
    }
    Tile& u = factor_[starts_[j]];
    for (int r = 0; r < kTile; ++r) {
      eliminate(u, r, u);
      // In exact arithmetic a pivot is never below its ridge.
      const double inverse = 1 / std::sqrt(std::max(u.v[r][r], 0.0) + ridges[r]);
      for (int c = 0; c < kTile; ++c) u.v[r][c] = c > r ? u.v[r][c] * inverse : 0;
      u.v[r][r] = inverse;
    }
    for (int c = j + 1; c < ends_[j]; ++c) divide(u, factor_[place(j, c)]);
  }
}

void Band::solve(double* x) const {
  for (int j = 0; j < count(); ++j) {
    double* const own = x + j * kTile;
    const Tile* const tiles = &factor_[starts_[j]];
    for (int r = 0; r < kTile; ++r) {
      const double value = own[r] *= tiles->v[r][r];
      for (int c = r + 1; c < kTile; ++c) own[c] -= tiles->v[r][c] * value;
      for (int t = 1; j + t < ends_[j]; ++t) {
        for (int c = 0; c < kTile; ++c) own[t * kTile + c] -= tiles[t].v[r][c] * value;
      }
    }
  }
  for (int j = count() - 1; j >= 0; --j) {
    double* const own = x + j * kTile;
    const Tile* const tiles = &factor_[starts_[j]];
    for (int r = kTile - 1; r >= 0; --r) {
      double sums[kTile] = {}, value = own[r];
      for (int t = 1; j + t < ends_[j]; ++t) {
        for (int c = 0; c < kTile; ++c) sums[c] += tiles[t].v[r][c] * own[t * kTile + c];
      }
      for (int c = 0; c < kTile; ++c) value -= sums[c] + (c > r ? tiles->v[r][c] * own[c] : 0);
      own[r] = value * tiles->v[r][r];
    }
  }
}

// With Z for the inverse and V_k = U_jkᵀU_jj⁻ᵀ, the tiles below the diagonal are Z_cj = −Σ Z_ck·V_k
// over k > j. They take the place of U_jc. Then Z_jj = U_jj⁻¹U_jj⁻ᵀ − Σ Z_kjᵀ·V_k.
void Band::inverse_diagonal(double* out) {
  for (int j = count() - 1; j >= 0; --j) {
    Tile inverse{}, negated{}, own{};
    for (int r = 0; r < kTile; ++r) inverse.v[r][r] = 1;
    divide(factor_[starts_[j]], inverse);
    for (int r = 0; r < kTile; ++r) {
      for (int c = 0; c < kTile; ++c) negated.v[r][c] = -inverse.v[r][c];
    }
    set_->subtract_product(own, inverse, true, negated);
    for (int k = j + 1; k < ends_[j]; ++k) {
      set_->subtract_product(column_[k] = {}, factor_[place(j, k)], true, negated);
      factor_[place(j, k)] = {};
    }
    for (int k = j + 1; k < ends_[j]; ++k) {
      for (int c = k; c < ends_[j]; ++c) {
        const Tile& known = factor_[place(k, c)];
        set_->subtract_product(factor_[place(j, c)], known, false, column_[k]);
        if (c > k) set_->subtract_product(factor_[place(j, k)], known, true, column_[c]);
      }
    }
    for (int k = j + 1; k < ends_[j]; ++k)
      set_->subtract_product(own, factor_[place(j, k)], true, column_[k]);
    // Rounding leaves it a little uneven, which the rows above would magnify.
    for (int r = 0; r < kTile; ++r) {
      for (int c = 0; c < kTile; ++c) factor_[starts_[j]].v[r][c] = (own.v[r][c] + own.v[c][r]) / 2;
      out[j * kTile + r] = own.v[r][r];
    }
  }
}

}  // namespace otfs
