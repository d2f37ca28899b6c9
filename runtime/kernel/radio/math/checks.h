// The inner loop of the LDPC decoder. Only vectors.cpp includes it.
#pragma once

#include <cstring>

#include "radio/math/vectors.h"
#include "simd/simd.h"

namespace otfs::radio {
namespace {

constexpr int kSofts = 2 * kLanes;
typedef Soft Softs __attribute__((vector_size(2 * kSofts)));

OTFS_INLINE Softs load_softs(const Soft* from) {
  Softs v;
  std::memcpy(&v, from, sizeof v);
  return v;
}
OTFS_INLINE void store_softs(Soft* to, Softs v) { std::memcpy(to, &v, sizeof v); }
OTFS_INLINE Softs smaller(Softs a, Softs b) { return a < b ? a : b; }
OTFS_INLINE Softs larger(Softs a, Softs b) { return a > b ? a : b; }
OTFS_INLINE Softs magnitude(Softs a) { return larger(a, -a); }

OTFS_INLINE Softs soft_lanes() {
  Softs lanes{};
  OTFS_UNROLL for (int lane = 0; lane < kSofts; ++lane) lanes[lane] = static_cast<Soft>(lane);
  return lanes;
}

float quantise(const float* llr, const float* scales, int count, float most, Soft* out) {
  typedef Soft Halves __attribute__((vector_size(2 * kLanes)));
  Vec bits{};
  for (int i = 0; i < count; i += kLanes) {
    const Vec value = round(clamp(load(llr + i) * load(scales + i), -most, most));
    const Halves softs = __builtin_convertvector(__builtin_convertvector(value, Ints), Halves);
    std::memcpy(out + i, &softs, sizeof softs);
    // One less the entropy of a bit with that LLR, to within 0.003.
    const Vec square = value * value * (1.0f / (kSoftOne * kSoftOne));
    const Vec odds = square * (0.1843f + square * (0.008006f + square * 0.0004375f));
    bits += lane_indices() < count - i ? odds / (1.0f + odds) : Vec{};
  }
  return sum(bits);
}

int failed_checks(const CheckRow& row) {
  Softs failures{};
  for (int i = 0; i < row.lifting; i += kSofts) {
    Softs parity{};
    for (int e = 0; e < row.degree; ++e) parity ^= load_softs(row.columns[e] + row.offsets[e] + i);
    failures -= parity >> 15 & (soft_lanes() < static_cast<Soft>(row.lifting - i));
  }
  int failed = 0;
  for (int lane = 0; lane < kSofts; ++lane) failed += failures[lane];
  return failed;
}

// The magnitude of the LLR of the sum of two bits. A straight line stands for ln(1 + exp(−x)).
OTFS_INLINE Softs box_plus(Softs a, Softs b) {
  constexpr Soft kLn2 = 21;
  static_assert(kSoftOne == 32);
  const Softs low = smaller(a, b), high = larger(a, b);
  const Softs near = larger(kLn2 - ((high - low) >> 2), Softs{});
  const Softs faint = larger(kLn2 - ((high + low) >> 2), Softs{});
  return larger(low - near + faint, Softs{});
}

// Takes the messages out of `Count` vectors of checks, and sums up their edges. One vector's sums
// wait on each other from edge to edge, so several go together.
template <int Count>
OTFS_INLINE void sum_edges(const CheckRow& row, int first, Soft* sums) {
  const int pitch = row.pitch;
  Softs weakest[Count], others[Count], signs[Count] = {};
  for (int k = 0; k < Count; ++k) weakest[k] = others[k] = Softs{} + kMostMessage;
  for (int e = 0; e < row.degree; ++e) {
    const Soft* const bits = row.columns[e] + row.offsets[e];
    OTFS_UNROLL for (int k = 0, i = first; k < Count; ++k, i += kSofts) {
      const Softs incoming = load_softs(bits + i) - load_softs(row.messages + e * pitch + i);
      store_softs(row.scratch + e * pitch + i, incoming);
      const Softs size = smaller(magnitude(incoming), Softs{} + kMostMessage);
      others[k] = box_plus(others[k], larger(size, weakest[k]));
      weakest[k] = smaller(size, weakest[k]);
      signs[k] ^= incoming;
    }
  }
  OTFS_UNROLL for (int k = 0, i = first; k < Count; ++k, i += kSofts) {
    store_softs(sums + i, weakest[k]);
    store_softs(sums + pitch + i, others[k]);
    store_softs(sums + 2 * pitch + i, signs[k]);
  }
}

// The weakest edge gets the sum over the others, and they all get the sum over every edge. That is
// nearly belief propagation, at little more than the cost of min-sum.
void update_checks(const CheckRow& given) {
  const CheckRow row = given;
  const int pitch = row.pitch;
  Soft* const sums = row.scratch + row.degree * pitch;
  const int last = (row.lifting - 1) / kSofts * kSofts;
  int first = 0;
  for (; first + 2 * kSofts <= last; first += 3 * kSofts) sum_edges<3>(row, first, sums);
  if (first < last) sum_edges<2>(row, first, sums);
  if (first == last) sum_edges<1>(row, first, sums);
  // Backwards, since the last vector spills into the second copy, which the first one then mends.
  for (int i = last; i >= 0; i -= kSofts) {
    const Softs weakest = load_softs(sums + i), others = load_softs(sums + pitch + i);
    const Softs signs = load_softs(sums + 2 * pitch + i), all = box_plus(weakest, others);
    // The lanes past the last check hold nothing of use, and must not grow without bound.
    const Softs is_check = soft_lanes() < static_cast<Soft>(row.lifting - i);
    for (int e = 0; e < row.degree; ++e) {
      const Softs incoming = load_softs(row.scratch + e * pitch + i);
      const Softs size = magnitude(incoming) == weakest ? others : all;
      const Softs flip = (signs ^ incoming) >> 15;
      const Softs message = ((size ^ flip) - flip) & is_check;
      store_softs(row.messages + e * pitch + i, message);
      store_softs(row.columns[e] + i, incoming + message);
      store_softs(row.columns[e] + row.lifting + i, incoming + message);
    }
  }
}

}  // namespace
}  // namespace otfs::radio
