// Detects with exact solves and a variance for each node, where VAMP-GNN's iterations and shared
// variances are not enough. It is expectation propagation (EP), and a tree search in small blocks.
// It uses only the model's constellation.
#pragma once

#include "exact/tree_search.h"

namespace otfs {

class ExactDetector {
 public:
  // A matrix whose blocks have no more columns than this needs no other detector.
  static constexpr int kSmallBlock = TreeSearch::kMostNodes / 2;
  static constexpr std::size_t kMostEntries = 1 << 24;  // for `improve`

  // The caller writes these, with a mean column energy of one. Any columns after the matrix's own
  // hold unknown values, such as a pilot's, most of which are zero.
  std::vector<Entry> entries;
  int columns = 0;

  // For a matrix that has small blocks. `io.misfit` must be given, here and below.
  void detect(const Model& model, const InstructionSet& set, const FrameIo& io);
  // Replaces the results in `io`, unless they prove to be as good. Returns false if the solves
  // would be too large.
  bool improve(const Model& model, const InstructionSet& set, const FrameIo& io);

 private:
  void read(const InstructionSet& set, const FrameIo& io);
  void read_priors(const float* llr);
  bool is_symbol(int node) const { return system_.column_of(node) < symbols_; }
  double search_blocks();
  double iterate();
  void learn_noise();
  double decided_residual(std::vector<double>& values) const;
  void write(const FrameIo& io);

  const Model* model_ = nullptr;
  RealSystem system_;
  TreeSearch tree_;
  int symbols_ = 0;
  double samples_ = 0, freedom_ = 0;     // real ones, and those that the last solve left to noise
  double stated_noise_ = 0, noise_ = 0;  // on one axis
  std::vector<Chances> log_priors_, beliefs_, recent_beliefs_;
  std::vector<TreeSearch::Finding> findings_;
  std::vector<double> precisions_, pulls_, means_, variances_, earlier_;
};

}  // namespace otfs
