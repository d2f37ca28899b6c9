#include "exact/tree_search.h"

#include <algorithm>
#include <cmath>

namespace otfs {
namespace {

// At each depth it keeps up to so many branches, within so many nats of the best.
constexpr std::size_t kMostKept = 64;
constexpr double kBeam = 10;

}  // namespace

// The weakest node is eliminated first, and so is decided last.
void TreeSearch::factor(const RealSystem& system, int first, double noise, double precision) {
  double pivots[kMostNodes];
  for (int i = 0; i < count_; ++i) {
    const int node = order_[i] = first + i;
    pivots[i] = system.gram(node, node) / noise, z_[i] = system.matched(node) / noise;
  }
  for (int i = 0; i < count_; ++i) {
    const auto weakest = std::min_element(pivots + i, pivots + count_) - pivots;
    std::swap(order_[i], order_[weakest]), std::swap(pivots[i], pivots[weakest]);
    std::swap(z_[i], z_[weakest]);
    for (int c = 0; c < i; ++c) std::swap(lower_[i][c], lower_[weakest][c]);
    const double root = lower_[i][i] = std::sqrt(std::max(pivots[i], 0.0) + precision);
    z_[i] /= root;
    for (int r = i + 1; r < count_; ++r) {
      double entry = system.gram(order_[r], order_[i]) / noise;
      for (int c = 0; c < i; ++c) entry -= lower_[r][c] * lower_[i][c];
      lower_[r][i] = entry /= root;
      pivots[r] -= entry * entry, z_[r] -= entry * z_[i];
    }
  }
}

// Lists the branches from `from` on that are to go on, in `next_kept_`.
void TreeSearch::prune(std::size_t from) {
  double top = -INFINITY;
  for (std::size_t b = from; b < branches_.size(); ++b)
    top = std::max(top, branches_[b].log_weight);
  next_kept_.clear();
  for (std::size_t b = from; b < branches_.size(); ++b) {
    if (!(branches_[b].log_weight < top - kBeam)) next_kept_.push_back(static_cast<int>(b));
  }
  if (next_kept_.size() <= kMostKept) return;
  std::nth_element(next_kept_.begin(), next_kept_.begin() + kMostKept, next_kept_.end(),
                   [&](int a, int b) { return branches_[a].log_weight > branches_[b].log_weight; });
  next_kept_.resize(kMostKept);
}

double TreeSearch::search(const Model& model, const RealSystem& system, int first, int end,
                          double noise, const Chances* log_priors, Finding* findings,
                          double* best) {
  const int levels = model.level_count;
  const double precision = model.axes;  // of a node, since symbols have unit energy
  count_ = end - first;
  factor(system, first, noise, precision);
  branches_.assign(1, {0, 0, 0, 0, true}), kept_.assign(1, 0);
  rests_.resize(kMostKept), next_rests_.resize(kMostKept);
  std::copy_n(z_, count_, rests_[0].values);
  int starts[kMostNodes + 1];  // node i has the branches from starts[i + 1] up to starts[i]
  starts[count_] = 1;
  for (int i = count_ - 1; i >= 0; --i) {
    // What a level's own prior gains over the Gaussian one, which the branch has assumed so far.
    const double root = lower_[i][i], narrowing = std::log(root / std::sqrt(precision));
    for (std::size_t k = 0; k < kept_.size(); ++k) {
      const double before = branches_[kept_[k]].log_weight + narrowing;
      branches_[kept_[k]].goes_on = true;
      for (int s = 0; s < levels; ++s) {
        const double x = model.levels[s], error = rests_[k].values[i] - root * x;
        const double gain = log_priors[order_[i]][s] + (precision * x * x - error * error) / 2;
        branches_.push_back({kept_[k], s, before + gain, 0, false});
      }
    }
    starts[i] = static_cast<int>(branches_.size());
    prune(starts[i + 1]);
    for (std::size_t k = 0; k < next_kept_.size(); ++k) {
      const double* const rest = rests_[(next_kept_[k] - starts[i + 1]) / levels].values;
      const double x = model.levels[branches_[next_kept_[k]].level];
      for (int c = 0; c < i; ++c) next_rests_[k].values[c] = rest[c] - lower_[i][c] * x;
    }
    kept_.swap(next_kept_), rests_.swap(next_rests_);
  }

  int leaf = *std::max_element(kept_.begin(), kept_.end(), [&](int a, int b) {
    return branches_[a].log_weight < branches_[b].log_weight;
  });
  double top = -INFINITY;
  for (const Branch& each : branches_) top = each.goes_on ? top : std::max(top, each.log_weight);
  double cut[kMostNodes] = {};  // the weight that ends at each node
  for (int i = 0; i < count_; leaf = branches_[leaf].parent, ++i) {
    best[order_[i]] = model.levels[branches_[leaf].level];
    Chances& chances = findings[order_[i]].chances = {};
    for (int b = starts[i + 1]; b < starts[i]; ++b) {
      Branch& branch = branches_[b];
      if (!branch.goes_on && branch.log_weight > top - kMaxLlr - kMaxPriorLlr)
        cut[i] += branch.weight = std::exp(branch.log_weight - top);
      chances[branch.level] += branch.weight, branches_[branch.parent].weight += branch.weight;
    }
  }
  const double scale = 1 / branches_[0].weight;
  double open = 0;
  for (int i = count_ - 1; i >= 0; --i) {
    Finding& finding = findings[order_[i]];
    for (double& chance : finding.chances) chance *= scale;
    finding.open = open;
    if (i) open += cut[i] * scale;
  }
  return open;
}

}  // namespace otfs
