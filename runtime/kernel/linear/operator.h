// What the solver and VAMP-GNN ask of a channel. TapOperator and MatrixOperator both give:
//
//   grid, mask, noise_var   the nodes, and the noise for a channel of unit energy
//   samples()               how many complex samples are received
//   streams(), run(s)       the runs of nodes that have a variance of their own
//   counted                 zero where a node or sample is left out of the frame's sums
//   weigh, unweigh          from a symbol's power to what is received of it, and back
//   spread                  from a value for each stream to one for each node
//   to_solver, to_symbols   between the symbols and the basis in which the solver works
//   gram, matched           the products HᴴHx and Hᴴy in that basis
//   filter                  what the linear estimate will be worth
//   edges(), leakage        the strength of HᴴH off its diagonal, and sums that it weights
//
// Variances are those of the received symbols, on each axis. Every symbol of an even operator
// arrives with the same energy, and it has one stream.
#pragma once

#include "simd/grid.h"

namespace otfs {
namespace {

// As in otfs_deploy/_models/frame.py.
constexpr float kMaxNoise = 1e6f, kMaxAmplitude = 1e4f;

struct Run {
  int from, to;
  float count;       // of the nodes that are no padding
  float data_count;  // of those that carry data
};

struct EdgeWeights {
  // A node's total edge weight, and the parts that join different delays and Doppler bins.
  float strength = 0, across_delay = 0, across_doppler = 0;
  float peak = 0;  // the root of the sum of the weights' squares
};

// The unbiased estimate has an error of `ripple` times the variance that it `hears`, plus `noise`.
struct Filter {
  float inverse_gain, ripple, noise, hears;
};

// A value for each node.
template <bool IsEven>
struct Field {
  float value;

  Vec at(Index) const { return splat(value); }
  template <class Get>
  OTFS_INLINE Vec of(Get) const {
    return splat(value);
  }
};

template <>
struct Field<false> {
  float* plane;

  Vec at(Index i) const { return load(plane + i); }
  // For the nodes that `get(signal)` takes.
  template <class Get>
  OTFS_INLINE Vec of(Get get) const {
    return get(Signal{plane, plane});
  }
};

inline void scale_samples(int count, float scale, Signal y) {
  for (int i = 0; i < count; i += kLanes) {
    const Complex scaled = y.at(i) * scale;
    y.set(i, {clamp(scaled.re, -kMaxAmplitude, kMaxAmplitude),
              clamp(scaled.im, -kMaxAmplitude, kMaxAmplitude)});
  }
}

// Splits `count` interleaved samples, and scales them.
inline void read_samples(const float* __restrict values, int count, float scale, Signal y) {
  float* __restrict re = y.re, * __restrict im = y.im;
  for (int i = 0; i < count; ++i) re[i] = values[2 * i], im[i] = values[2 * i + 1];
  scale_samples(count, scale, y);
}

}  // namespace
}  // namespace otfs
