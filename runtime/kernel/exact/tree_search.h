// A small block's posterior, by a search that decides one node after another and keeps the
// likeliest branches. A branch's weight counts the undecided nodes as Gaussian. So a branch that is
// cut off still counts, with the weight that all its leaves can be expected to have.
#pragma once

#include <array>

#include "exact/system.h"

namespace otfs {

using Chances = std::array<double, kMaxLevels>;  // of a node's levels

class TreeSearch {
 public:
  static constexpr int kMostNodes = 64;

  struct Finding {
    Chances chances;  // over the branches that decide the node
    double open;      // the chance of the other branches
  };

  // For the nodes from `first` up to `end`. `best` gets the likeliest leaf's levels. The arrays are
  // for all the system's nodes, and `noise` is for one axis. Returns the chance of the cut
  // branches.
  double search(const Model& model, const RealSystem& system, int first, int end, double noise,
                const Chances* log_priors, Finding* findings, double* best);

 private:
  struct Branch {
    int parent, level;
    double log_weight, weight;
    bool goes_on;
  };
  struct Row {
    double values[kMostNodes];
  };

  void factor(const RealSystem& system, int first, double noise, double precision);
  void prune(std::size_t from);

  int count_ = 0, order_[kMostNodes];
  // Lᵀx = z holds the whitened system, with L·Lᵀ as the Gaussian posterior's precision.
  double lower_[kMostNodes][kMostNodes], z_[kMostNodes];
  std::vector<Branch> branches_;
  std::vector<int> kept_, next_kept_;
  std::vector<Row> rests_, next_rests_;  // z, less what each kept branch has decided
};

}  // namespace otfs
