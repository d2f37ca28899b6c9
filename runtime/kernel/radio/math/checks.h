// The inner loop of the LDPC decoder. Only vectors.cpp includes it.
#pragma once

#include <cstring>

#include "radio/math/vectors.h"
#include "simd/simd.h"

namespace otfs::radio {
namespace {

// AVX-512 F and DQ have no 16-bit arithmetic, so that build takes AVX2's width.
constexpr int kSofts = kLanes > 4 ? 16 : 8;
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

// The magnitude of the LLR of the sum of two bits. A straight line stands for ln(1 + exp(−x)).
OTFS_INLINE Softs box_plus(Softs a, Softs b) {
  constexpr Soft kLn2 = 21;
  static_assert(kSoftOne == 32);
  const Softs low = smaller(a, b), high = larger(a, b);
  const Softs near = larger(kLn2 - ((high - low) >> 2), Softs{});
  const Softs faint = larger(kLn2 - ((high + low) >> 2), Softs{});
  return larger(low - near + faint, Softs{});
}

// The weakest edge gets the sum over the others, and they all get the sum over every edge. That is
// nearly belief propagation, at little more than the cost of min-sum.
void update_checks(const CheckRow& given) {
  const CheckRow row = given;
  const int pitch = row.pitch;
  Soft* const sums = row.scratch + row.degree * pitch;
  const int last = (row.lifting - 1) / kSofts * kSofts;
  for (int i = 0; i <= last; i += kSofts) {
    Softs weakest = Softs{} + kMostMessage, others = weakest, signs{};
    for (int e = 0; e < row.degree; ++e) {
      const Softs incoming = load_softs(row.columns[e] + row.offsets[e] + i) -
                             load_softs(row.messages + e * pitch + i);
      store_softs(row.scratch + e * pitch + i, incoming);
      const Softs size = smaller(magnitude(incoming), Softs{} + kMostMessage);
      others = box_plus(others, larger(size, weakest));
      weakest = smaller(size, weakest);
      signs ^= incoming;
    }
    store_softs(sums + i, weakest);
    store_softs(sums + pitch + i, others);
    store_softs(sums + 2 * pitch + i, signs);
  }
  // Backwards, since the last vector spills into the second copy, which the first one then mends.
  for (int i = last; i >= 0; i -= kSofts) {
    const Softs weakest = load_softs(sums + i), others = load_softs(sums + pitch + i);
    const Softs signs = load_softs(sums + 2 * pitch + i), all = box_plus(weakest, others);
    // The lanes past the last check hold nothing of use, and must not grow without bound.
    Softs lanes{};
    OTFS_UNROLL for (int lane = 0; lane < kSofts; ++lane) lanes[lane] = static_cast<Soft>(lane);
    const Softs is_check = lanes < static_cast<Soft>(row.lifting - i);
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
