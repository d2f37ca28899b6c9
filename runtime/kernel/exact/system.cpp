#include "exact/system.h"

#include <algorithm>
#include <climits>
#include <cmath>
#include <numeric>

namespace otfs {
namespace {

constexpr double kLongColumn = 4;  // over the mean length. In a tall matrix, all are long.
constexpr double kKnown = 1e100;   // a precision that holds a node at zero

}  // namespace

void sort_by(int Entry::*key, int keys, const std::vector<Entry>& entries,
             std::vector<Entry>& sorted, std::vector<int>& starts) {
  starts.assign(keys + 2, 0), sorted.resize(entries.size());
  for (const Entry& each : entries) ++starts[each.*key + 2];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for (const Entry& each : entries) sorted[starts[each.*key + 1]++] = each;
}

// Appends the block that holds `column` to `order_`, breadth first.
void RealSystem::spread_from(int column, int mark) {
  order_.push_back(column), column_marks_[column] = mark;
  for (std::size_t next = order_.size() - 1; next < order_.size(); ++next) {
    for (int i = column_starts_[order_[next]]; i < column_starts_[order_[next] + 1]; ++i) {
      const int row = by_column_[i].row;
      if (row_marks_[row] == mark || length(row) > longest_sparse_) continue;
      row_marks_[row] = mark;
      for (int k = row_starts_[row]; k < row_starts_[row + 1]; ++k) {
        const int found = by_row_[k].column;
        if (column_marks_[found] < mark) order_.push_back(found), column_marks_[found] = mark;
      }
    }
  }
}

void RealSystem::arrange(const std::vector<Entry>& entries, int rows, int columns, int axes,
                         bool keeps_whole) {
  rows_ = rows, axes_ = axes;
  // A longer row alone would give HᴴH several times as many entries as H has.
  longest_sparse_ = keeps_whole ? INT_MAX : static_cast<int>(2 * std::sqrt(entries.size()));
  sort_by(&Entry::row, rows, entries, by_row_, row_starts_);
  sort_by(&Entry::column, columns, entries, by_column_, column_starts_);
  row_marks_.assign(rows, 0), column_marks_.assign(columns, 0);
  order_.clear(), blocks_.assign(1, 0);
  dense_columns_.clear();
  const auto height = [&](int column) {
    return column_starts_[column + 1] - column_starts_[column];
  };
  int used = 0;
  for (int column = 0; column < columns; ++column) used += height(column) > 0;
  for (int column = 0; column < columns; ++column) {
    if (height(column) > longest_sparse_ && height(column) > kLongColumn * entries.size() / used)
      dense_columns_.push_back(column), column_marks_[column] = INT_MAX;
  }
  // Cuthill and McKee's order. The first search only finds a far end to start from.
  for (int column = 0; column < columns; ++column) {
    if (column_marks_[column] || !height(column)) continue;
    const std::size_t first = order_.size();
    spread_from(column, 1);
    const int far_end = order_.back();
    order_.resize(first);
    spread_from(far_end, 2);
    blocks_.push_back(nodes());
  }
  order_.insert(order_.end(), dense_columns_.begin(), dense_columns_.end());
  std::vector<int>& new_places = column_marks_;
  for (std::size_t i = 0; i < order_.size(); ++i) new_places[order_[i]] = static_cast<int>(i);

  ends_.resize(padded()), dense_rows_.clear();
  std::iota(ends_.begin(), ends_.end(), 1);
  for (int row = 0; row < rows; ++row) {
    int low = columns, high = 0;
    for (int i = row_starts_[row]; i < row_starts_[row + 1]; ++i) {
      const int place = by_row_[i].column = new_places[by_row_[i].column];
      if (axes * place < banded_nodes()) low = std::min(low, place), high = std::max(high, place);
    }
    if (length(row) > longest_sparse_) {
      dense_rows_.push_back(row);
    } else if (low <= high) {
      ends_[axes * low] = std::max(ends_[axes * low], axes * (high + 1));
    }
  }
  for (std::size_t i = 1; i < ends_.size(); ++i) ends_[i] = std::max(ends_[i], ends_[i - 1]);
  band_.shape(ends_);
}

// Solves and updates go one value at a time, at about an eighth of the tiles' pace.
double RealSystem::work() const {
  return band_.work() + 8.0 * outside() * (2.0 * band_.size() + 1.0 * outside() * nodes());
}

double RealSystem::size() const {
  return 2.0 * band_.size() + 1.0 * (outside() + border()) * padded();
}

template <class Visit>
void RealSystem::each_node(int row, int part, Visit visit) const {
  for (int i = row_starts_[row]; i < row_starts_[row + 1]; ++i) {
    const Entry& entry = by_row_[i];
    visit(axes_ * entry.column, part ? entry.im : entry.re);
    if (axes_ == 2) visit(2 * entry.column + 1, part ? entry.re : -entry.im);
  }
}

void RealSystem::read(const InstructionSet& set, const float* y) {
  y_ = y;
  band_.clear(set), matched_.assign(padded(), 0);
  gains_.resize(outside() * padded());
  std::vector<int>& slots = column_marks_;  // in `tiles_`, for each tile column
  slots.assign(padded() / kTile, -1);
  for (int first = 0; first < rows_; first += kTile / 2) {
    const auto each_in_tiles = [&](auto visit) {
      for (int row = first; row < std::min(first + kTile / 2, rows_); ++row) {
        for (int part = 0; part < 2 && length(row) <= longest_sparse_; ++part)
          each_node(row, part, [&](int node, double value) { visit(2 * row + part, node, value); });
      }
    };
    places_.clear();
    each_in_tiles([&](int, int node, double) {
      if (node < banded_nodes() && slots[node / kTile] < 0)
        slots[node / kTile] = 0, places_.push_back(node / kTile);
    });
    std::sort(places_.begin(), places_.end());
    for (std::size_t i = 0; i < places_.size(); ++i) slots[places_[i]] = static_cast<int>(i);
    tiles_.assign(places_.size(), {});
    each_in_tiles([&](int sample, int node, double value) {
      if (node < banded_nodes())
        tiles_[slots[node / kTile]].v[sample % kTile][node % kTile] = value;
      matched_[node] += value * y[sample];
    });
    band_.add_gram(places_, tiles_.data());
    for (const int place : places_) slots[place] = -1;
  }
  read_border();
}

// The dense columns' rows of HᵀH.
void RealSystem::read_border() {
  border_gram_.assign(border() * padded(), 0);
  for (int i = 0; border() && i < 2 * rows_; ++i) {
    if (length(i / 2) > longest_sparse_) continue;
    each_node(i / 2, i % 2, [&](int dense, double factor) {
      if (dense < banded_nodes()) return;
      double* const row = &border_gram_[std::size_t{1} * (dense - banded_nodes()) * padded()];
      each_node(i / 2, i % 2, [=](int node, double value) { row[node] += factor * value; });
    });
  }
}

double RealSystem::error(int row, int part, const double* x) const {
  double left = y_[2 * row + part];
  each_node(row, part, [&](int node, double value) { left -= value * x[node]; });
  return left;
}

double RealSystem::residual(const double* x) const {
  double energy = 0;
  for (int i = 0; i < 2 * rows_; ++i) energy += std::pow(error(i / 2, i % 2, x), 2);
  return energy;
}

double RealSystem::cover(const double* along, double* gain) const {
  const std::size_t size = padded();
  std::copy_n(along, size, gain);
  band_.solve(gain);
  for (std::size_t d = 0; &gains_[d * size] != gain; ++d) {
    const double* const earlier = &gains_[d * size];
    const double share = std::inner_product(along, along + size, earlier, 0.0);
    for (std::size_t i = 0; i < size; ++i) gain[i] += (d < border() ? share : -share) * earlier[i];
  }
  return std::inner_product(along, along + size, gain, 0.0);
}

void RealSystem::posterior(double noise, const double* precisions, const double* pulls,
                           double* means, double* variances) {
  const std::size_t size = padded();
  ridges_.assign(precisions, precisions + size);
  std::fill(ridges_.begin() + banded_nodes(), ridges_.begin() + nodes(), kKnown);
  band_.factor(1 / noise, ridges_.data());
  for (std::size_t i = 0; i < size; ++i) means[i] = matched_[i] / noise + pulls[i];
  band_.solve(means);
  for (std::size_t d = 0; d < outside(); ++d) {
    double* const gain = &gains_[d * size];
    double scale, step = 0;
    if (d < border()) {
      // The node is set free, and the others make way for it. Its precision is Schur's complement.
      const std::size_t node = banded_nodes() + d;
      const double* const gram = &border_gram_[d * size];
      const double explained = cover(gram, gain) / noise;
      for (std::size_t i = 0; i < size; ++i) {
        gain[i] = (i == node) - gain[i] / noise;
        step += gain[i] * (matched_[i] / noise + pulls[i]);
      }
      scale = 1 / std::sqrt(std::max(gram[node] - explained, 0.0) / noise + precisions[node]);
    } else {
      // The row is one more measurement for a Kalman filter.
      const int row = dense_rows_[(d - border()) / 2], part = (d - border()) % 2;
      along_.assign(size, 0);
      each_node(row, part, [&](int node, double value) { along_[node] = value; });
      scale = 1 / std::sqrt(std::max(cover(along_.data(), gain), 0.0) + noise);
      step = error(row, part, means);
    }
    for (std::size_t i = 0; i < size; ++i) means[i] += step * scale * (gain[i] *= scale);
  }
  band_.inverse_diagonal(variances);
  for (std::size_t i = 0; i < outside() * size; ++i)
    variances[i % size] += (i / size < border() ? 1 : -1) * gains_[i] * gains_[i];
}

}  // namespace otfs
