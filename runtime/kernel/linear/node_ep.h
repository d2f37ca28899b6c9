// Expectation propagation with a variance for each node and exact solves, for very small grids.
// Each node has a Gaussian site in place of its levels, and a likelihood from all the others. That
// takes the inverse of a matrix over all the nodes, so the cost is the cube of their number.
#pragma once

#include "linear/lmmse.h"

namespace otfs {
namespace {

// Nodes are the real parts and then the imaginary parts, each padded to whole vectors.
class NodeEp {
 public:
  Signal centre, precision;  // each node's likelihood, once `run` is done

  NodeEp(const Model& model, int most_symbols, Arena& arena)
      : grid_(model),
        half_(grid_.size <= most_symbols ? round_up(grid_.size, 16) : 0),
        nodes_(2 * half_),
        pitch_(nodes_ + kLanes) {
    gram_ = arena.take(nodes_ * pitch_), work_ = arena.take(2 * nodes_ * pitch_);
    for (float** each : {&matched_, &sharpness_, &pull_, &centre.re, &precision.re, &mask_})
      *each = arena.take(nodes_);
    if (!half_) return;
    unit_ = grid_.signal(arena), column_ = grid_.signal(arena);
    if (gram_) centre.im = centre.re + half_, precision.im = precision.re + half_;
  }

  bool fits() const { return half_; }

  // moments(i, part, centre, precision) gives the posterior of a vector of nodes.
  template <class Operator, class Posterior>
  void run(const Operator& channel, const LmmseStage<Operator>& linear, int iterations,
           float damping, Posterior moments) const {
    write_system(channel, linear);
    for (int t = 0; t <= iterations; ++t) {
      if (t) solve();
      if (t == iterations) return;
      for (int node = 0; node < nodes_; node += kLanes) {
        const int part = node >= half_, i = node - part * half_;
        if (i >= grid_.size) continue;
        const Vec at = t ? load(centre.re + node) : Vec{},
                  weight = t ? load(precision.re + node) : Vec{};
        const auto posterior = moments(i, part, at, weight);
        // The cap on the variance keeps the site's own above zero.
        const Vec inverse =
            max(1.0f / max(posterior.variance, splat(kLeastVariance * channel.noise_var)),
                weight * (1 / kMostShare));
        const Vec step = load(mask_ + node) > 0.0f ? splat(t ? damping : 1) : Vec{};
        const Vec sharpness = load(sharpness_ + node), pull = load(pull_ + node);
        store(sharpness_ + node, sharpness + step * (inverse - weight - sharpness));
        store(pull_ + node, pull + step * (posterior.mean * inverse - at * weight - pull));
      }
    }
  }

 private:
  static constexpr float kLeastVariance = 0.05f;  // as a share of the noise
  static constexpr float kMostShare = 0.95f;      // of the likelihood's variance

  // HᵀH and Hᵀy over the noise variance, with the nodes that carry no data cut off.
  template <class Operator>
  void write_system(const Operator& channel, const LmmseStage<Operator>& linear) const {
    const float scale = 2 / channel.noise_var;
    for (int node = 0; node < nodes_; ++node) {
      const int part = node >= half_, i = node - part * half_;
      mask_[node] = i < grid_.size ? channel.mask.part(part)[i] : 0, sharpness_[node] = 1,
      pull_[node] = 0;
    }
    const auto copy = [&](float* to, const float* re, const float* im, float re_scale,
                          float im_scale) {
      for (int i = 0; i < grid_.size; ++i)
        to[i] = re[i] * re_scale * mask_[i], to[half_ + i] = im[i] * im_scale * mask_[half_ + i];
    };
    grid_.clear(unit_);
    linear.misfit(unit_, column_);
    copy(matched_, column_.re, column_.im, scale, scale);
    for (int i = 0; i < grid_.size; ++i) {
      unit_.re[i] = -1, linear.negated_gram(unit_, column_), unit_.re[i] = 0;
      const float real = scale * mask_[i], imaginary = scale * mask_[half_ + i];
      copy(gram_ + i * pitch_, column_.re, column_.im, real, real);
      copy(gram_ + (half_ + i) * pitch_, column_.im, column_.re, -imaginary, imaginary);
    }
  }

  // Row r of `work_` becomes row r of U, where UᵀU is the posterior's precision matrix, and then
  // row r of U⁻ᵀ. The covariance is U⁻¹U⁻ᵀ.
  __attribute__((noinline)) void solve() const {
    float *const upper = work_, *const inverse = work_ + nodes_ * pitch_;
    std::memset(centre.re, 0, nodes_ * sizeof(float)),
        std::memset(precision.re, 0, nodes_ * sizeof(float));
    for (int r = 0; r < nodes_; ++r) {
      float *row = upper + r * pitch_, *other = inverse + r * pitch_;
      const int first = r / kChunk * kChunk, end = first + kChunk;
      std::memcpy(row + first, gram_ + r * pitch_ + first, (nodes_ - first) * sizeof(float));
      std::memset(other, 0, end * sizeof(float));
      row[r] += sharpness_[r], other[r] = 1;
      for (int c = first; c < nodes_; c += kChunk) eliminate(upper, r, 0, c);
      for (int c = 0; c < end; c += kChunk) eliminate(inverse, r, c, c);
      // In exact arithmetic a pivot is never below its site's own precision.
      const float scale = 1 / __builtin_sqrtf(row[r] > sharpness_[r] ? row[r] : sharpness_[r]);
      for (int c = first; c < nodes_; c += kLanes) store(row + c, load(row + c) * scale);
      Vec along{};
      for (int c = 0; c < end; c += kLanes) {
        store(other + c, load(other + c) * scale);
        along += load(other + c) * (load(matched_ + c) + load(pull_ + c));
      }
      const float weight = sum(along);
      for (int c = 0; c < end; c += kLanes) {
        const Vec v = load(other + c);
        store(centre.re + c, load(centre.re + c) + v * weight),
            store(precision.re + c, load(precision.re + c) + v * v);
      }
    }
    // So far these are the posterior's means and variances. Take each node's own site out.
    for (int c = 0; c < nodes_; c += kLanes) {
      const Vec whole = 1.0f / load(precision.re + c),
                rest = max(whole - load(sharpness_ + c), splat(1e-3f));
      store(centre.re + c,
            clamp((load(centre.re + c) * whole - load(pull_ + c)) / rest, -1e3f, 1e3f));
      store(precision.re + c, rest);
    }
  }

  // Takes rows `from` to r − 1 of `matrix`, weighted by column r of U, out of a chunk of row r.
  OTFS_INLINE void eliminate(float* matrix, int r, int from, int column) const {
    Vec total[kChunk / kLanes];
    float* to = matrix + r * pitch_ + column;
    OTFS_UNROLL for (int v = 0; v < kChunk / kLanes; ++v) total[v] = load(to + v * kLanes);
    for (int k = from; k < r; ++k) {
      const float weight = work_[k * pitch_ + r], *row = matrix + k * pitch_ + column;
      OTFS_UNROLL for (int v = 0; v < kChunk / kLanes; ++v) total[v] -=
          load(row + v * kLanes) * weight;
    }
    OTFS_UNROLL for (int v = 0; v < kChunk / kLanes; ++v) store(to + v * kLanes, total[v]);
  }

  static constexpr int kChunk = 32;
  Grid grid_;
  int half_, nodes_, pitch_;
  float *gram_, *work_, *matched_, *sharpness_, *pull_, *mask_;
  Signal unit_, column_;
};

}  // namespace
}  // namespace otfs
