// Beliefs over the QAM levels of one vector of nodes, and the detector's outputs.
#pragma once

#include "gnn.h"

namespace otfs {
namespace {

// As in otfs_deploy/_models/base.py.
constexpr float kMaxLlr = 60, kMaxLogScale = 6;

struct Moments {
  Vec mean, variance;
};

template <int Levels>
class Belief {
 public:
  // A Gaussian likelihood around `centre`, times exp(extra[level]) if `extra` is given.
  OTFS_INLINE Belief(const Model& model, Vec centre, Vec precision, const Row* extra = nullptr,
                     int v = 0)
      : model_(model) {
    const Vec slope = precision * (-0.5f * kLog2E);
    OTFS_UNROLL for (int s = 0; s < Levels; ++s) {
      const Vec distance = centre - model.levels[s];
      weights_[s] = distance * distance * slope;
      if (extra) weights_[s] += extra[s].v[v] * kLog2E;
    }
    Vec top = weights_[0];
    OTFS_UNROLL for (int s = 1; s < Levels; ++s) top = max(top, weights_[s]);
    OTFS_UNROLL for (int s = 0; s < Levels; ++s) weights_[s] =
        exp2(max(weights_[s] - top, splat(-kMaxLlr * kLog2E)));
  }

  // After the readout has moved the estimate and rescaled its variance, `deviation`².
  static OTFS_INLINE Belief corrected(const Model& model, Vec estimate, Vec deviation,
                                      Vec precision, const Row* readout, int v, bool per_level) {
    const Vec shrink = exp2(clamp(readout[1].v[v], -kMaxLogScale, kMaxLogScale) * -kLog2E);
    return Belief(model, estimate + readout[0].v[v] * deviation, precision * shrink,
                  per_level ? readout + kCorrections : nullptr, v);
  }

  OTFS_INLINE Moments moments(Vec mask) const {
    Vec total{}, first{}, second{};
    OTFS_UNROLL for (int s = 0; s < Levels; ++s) total += weights_[s],
        first += weights_[s] * model_.levels[s];
    const Vec norm = mask / total, mean = first * norm;
    OTFS_UNROLL for (int s = 0; s < Levels; ++s) {
      const Vec distance = model_.levels[s] - mean;
      second += weights_[s] * distance * distance;
    }
    return {mean, second * norm};
  }

  OTFS_INLINE Vec llr(int bit) const {
    Vec zero{}, one{};
    OTFS_UNROLL for (int s = 0; s < Levels; ++s) {
      const float is_one = model_.labels[s][bit];
      one += weights_[s] * is_one, zero += weights_[s] * (1 - is_one);
    }
    return log(zero / one);
  }

 private:
  const Model& model_;
  Vec weights_[Levels];
};

// Collects the last iteration's LLRs in planes, then interleaves them as the graph does.
template <int Levels>
class Outputs {
 public:
  Outputs(const Grid& grid, Arena& arena) : size_(grid.size) {
    for (float*& plane : planes_) plane = grid.plane(arena);
  }

  // LLRs grow by up to 1 + `stretch`, which they reach at a magnitude of 8.
  OTFS_INLINE void record(int i, int part, const Belief<Levels>& belief, Vec mask,
                          float stretch = 0) const {
    OTFS_UNROLL for (int bit = 0; bit < kBits / 2; ++bit) {
      const Vec llr = belief.llr(bit), size = min(max(llr, -llr), splat(8));
      store(planes_[2 * bit + part] + i, llr * (1.0f + size * (stretch / 8)) * mask);
    }
  }

  void write(Signal mean, const FrameIo& io) const {
    float* __restrict llr = io.llr, * __restrict symbols = io.symbols;
    for (int i = 0; i < size_; ++i) {
      OTFS_UNROLL for (int bit = 0; bit < kBits; ++bit) llr[i * kBits + bit] = planes_[bit][i];
    }
    for (int i = 0; i < size_; ++i) symbols[2 * i] = mean.re[i], symbols[2 * i + 1] = mean.im[i];
  }

 private:
  static constexpr int kBits = Levels == 2 ? 2 : Levels == 4 ? 4 : 6;
  int size_;
  float* planes_[kBits];
};

}  // namespace
}  // namespace otfs
