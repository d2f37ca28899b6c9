// y = Hx + w in real numbers and double precision, with exact posteriors for Gaussian priors.
//
// A node is one axis of a symbol. The columns are ordered so that HᴴH is a narrow band, and each
// independent block of H is a run of nodes. A dense row or column would fill the band, so it stays
// outside, and changes the covariance by one outer product for each of its axes.
#pragma once

#include <vector>

#include "exact/band.h"

namespace otfs {

struct Entry {
  int row, column;
  float re, im;

  float power() const { return re * re + im * im; }
};

// A counting sort. Key k then has the entries from starts[k] up to starts[k + 1].
void sort_by(int Entry::*key, int keys, const std::vector<Entry>& entries,
             std::vector<Entry>& sorted, std::vector<int>& starts);

class RealSystem {
 public:
  // Orders the columns. A column with no entries gets no nodes. If it `keeps_whole`, nothing
  // counts as dense.
  void arrange(const std::vector<Entry>& entries, int rows, int columns, int axes,
               bool keeps_whole);
  // The multiply-adds of one `posterior`, and the doubles that it keeps.
  double work() const;
  double size() const;
  // `y` is interleaved, and must last.
  void read(const InstructionSet& set, const float* y);

  int nodes() const { return axes_ * static_cast<int>(order_.size()); }
  int padded() const { return (nodes() + kTile - 1) / kTile * kTile; }
  int column_of(int node) const { return order_[node / axes_]; }
  // Each block's first node, and then the first of the dense columns' nodes, which come last.
  const std::vector<int>& blocks() const { return blocks_; }
  bool has_dense_parts() const { return outside(); }
  // Of HᵀH and Hᵀy, if it has none.
  double gram(int row, int column) const { return band_.at(row, column); }
  double matched(int node) const { return matched_[node]; }

  // For priors of these precisions, and pulls of mean · precision. `noise` is for one axis. All the
  // arrays are padded.
  void posterior(double noise, const double* precisions, const double* pulls, double* means,
                 double* variances);
  // The energy of y − Hx.
  double residual(const double* x) const;

 private:
  int length(int row) const { return row_starts_[row + 1] - row_starts_[row]; }
  int banded_nodes() const { return blocks_.back(); }
  // The outer products, first for the dense columns and then for the dense rows.
  std::size_t border() const { return nodes() - banded_nodes(); }
  std::size_t outside() const { return border() + 2 * dense_rows_.size(); }
  void read_border();
  // gain = the covariance so far, times `along`. Returns along · gain.
  double cover(const double* along, double* gain) const;
  void spread_from(int column, int mark);
  // Calls visit(node, its entry) for the real or the imaginary part of a row.
  template <class Visit>
  void each_node(int row, int part, Visit visit) const;
  double error(int row, int part, const double* x) const;

  int rows_ = 0, axes_ = 0, longest_sparse_ = 0;
  const float* y_ = nullptr;
  Band band_;
  std::vector<Entry> by_row_, by_column_;  // once arranged, `by_row_` has the columns' new places
  std::vector<int> row_starts_, column_starts_, row_marks_, column_marks_;
  std::vector<int> order_, blocks_, ends_, dense_rows_, dense_columns_, places_;
  std::vector<Tile> tiles_;
  std::vector<double> matched_, ridges_, along_;
  std::vector<double> border_gram_, gains_;  // a padded vector for each outer product
};

}  // namespace otfs
