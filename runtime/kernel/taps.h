// The channel in time: one time-varying tap for each distinct delay.
#pragma once

#include "grid.h"

namespace otfs {
namespace {

struct Delays {
  int count = 0, longest = 0;
  int values[kMaxPaths];
};

class Taps {
 public:
  // `margin` is the longest shift that `adjoint` may ask of the taps.
  Taps(const Model& model, Arena& arena, const Delays& delays, int margin)
      : grid_(model),
        delays_(delays),
        stride_(round_up(grid_.padded + margin + kLanes, 16) | 16),
        data_(arena.take(static_cast<std::size_t>(2 * stride_) * model.max_paths,
                         round_up(margin, 16))) {}

  Signal operator[](int index) const {
    float* re = data_ + static_cast<std::ptrdiff_t>(2 * stride_) * index;
    return {re, re + stride_};
  }

  // Call once the taps are written. `extra` is M for taps used with `slots` = 2.
  void finish(int extra = 0) const {
    for (int d = 0; d < delays_.count; ++d) grid_.extend((*this)[d], 0, delays_.values[d] + extra);
  }

  // Calls emit(i, (Gx)[i]) for every vector. `x` needs a margin of M.
  template <class Emit>
  OTFS_INLINE void forward(Signal x, Emit emit) const {
    grid_.extend(x, delays_.longest, 0);
    sweep(emit, [&](Complex total, Signal tap, int delay, int i) {
      return multiply_add(total, tap.at(i), x.at(i - delay));
    });
  }

  // Calls emit(i, (Gᴴx)[i]) for every vector.
  template <class Emit>
  OTFS_INLINE void adjoint(Signal x, Emit emit) const {
    grid_.extend(x, 0, delays_.longest);
    sweep(emit, [&](Complex total, Signal tap, int delay, int i) {
      return multiply_add(total, conj(tap.at(i + delay)), x.at(i + delay));
    });
    grid_.clear_padding(x);
  }

  // The same products for an operator in which an element that wraps around the delay axis moves
  // by `slots` time slots, not one. `delay_of` holds each element's delay bin; `x` needs a margin
  // of 2M.
  void forward(Signal x, Signal out, int slots, const float* delay_of) const {
    const int jump = (slots - 1) * grid_.delay_bins;
    grid_.extend(x, 2 * grid_.delay_bins, grid_.delay_bins);
    sweep([&](int i, Complex v) { out.set(i, v); },
          [&](Complex total, Signal tap, int delay, int i) {
            const Ints wraps = load(delay_of + i) < static_cast<float>(delay);
            return multiply_add(total, tap.at(i), pick(wraps, x, i - delay, -jump));
          });
    grid_.clear_padding(x);
  }

  void adjoint(Signal x, Signal out, int slots, const float* delay_of) const {
    const int jump = (slots - 1) * grid_.delay_bins;
    grid_.extend(x, grid_.delay_bins, 2 * grid_.delay_bins);
    sweep([&](int i, Complex v) { out.set(i, v); },
          [&](Complex total, Signal tap, int delay, int i) {
            const Ints wraps = load(delay_of + i) >= static_cast<float>(grid_.delay_bins - delay);
            return multiply_add(total, conj(pick(wraps, tap, i + delay, jump)),
                                pick(wraps, x, i + delay, jump));
          });
    grid_.clear_padding(x);
  }

 private:
  static OTFS_INLINE Complex pick(Ints wraps, Signal s, int i, int jump) {
    const Complex plain = s.at(i), wrapped = s.at(i + jump);
    return {wraps ? wrapped.re : plain.re, wraps ? wrapped.im : plain.im};
  }

  template <class Emit, class Accumulate>
  OTFS_INLINE void sweep(Emit emit, Accumulate accumulate) const {
    const int count = delays_.count, size = grid_.size;
    for (int i = 0; i < size; i += kBlock) {
      Complex total[kBlockVectors] = {};
      for (int d = 0; d < count; ++d) {
        const Signal tap = (*this)[d];
        const int delay = delays_.values[d];
        OTFS_UNROLL for (int v = 0; v < kBlockVectors; ++v) total[v] =
            accumulate(total[v], tap, delay, i + v * kLanes);
      }
      if (i + kBlock > size) {
        OTFS_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
          const Ints keep = grid_.inside(i + v * kLanes) > 0.0f;
          total[v] = {keep ? total[v].re : Vec{}, keep ? total[v].im : Vec{}};
        }
      }
      OTFS_UNROLL for (int v = 0; v < kBlockVectors; ++v) emit(i + v * kLanes, total[v]);
    }
  }

  Grid grid_;
  const Delays& delays_;
  int stride_;
  float* data_;
};

}  // namespace
}  // namespace otfs
