// Picking single lanes out of vectors.
#pragma once

#include <utility>

#include "simd/simd.h"

namespace otfs {
namespace {

// One bit for each lane that is true.
OTFS_INLINE unsigned lane_bits(Ints lanes) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask((__m512i)lanes);
#elif defined(__AVX2__)
  return _mm256_movemask_ps((Vec)lanes);
#else
  unsigned bits = 0;
  OTFS_UNROLL for (int i = 0; i < kLanes; ++i) bits |= lanes[i] & 1u << i;
  return bits;
#endif
}

// For each set of four lanes, their numbers in order, and then how many they are.
struct LaneLists {
  std::int32_t lanes[16][4] = {}, counts[16] = {};

  constexpr LaneLists() {
    for (int bits = 0; bits < 16; ++bits) {
      for (int lane = 0; lane < 4; ++lane) {
        if (bits >> lane & 1) lanes[bits][counts[bits]++] = lane;
      }
    }
  }
};

// Appends `first` plus the number of each lane in `bits`, and returns the list's new end. It may
// write up to the end that a full vector would give.
OTFS_INLINE int* list_lanes(unsigned bits, int first, int* end) {
#if defined(__AVX512F__)
  const Ints all = lane_indices() + first;
  _mm512_storeu_si512(end, _mm512_maskz_compress_epi32(static_cast<__mmask16>(bits), (__m512i)all));
  return end + __builtin_popcount(bits);
#else
  static constexpr LaneLists kLists{};
  typedef std::int32_t Four __attribute__((vector_size(16), aligned(4)));
  OTFS_UNROLL for (int lane = 0; lane < kLanes; lane += 4) {
    const unsigned four = bits >> lane & 15;
    *reinterpret_cast<Four*>(end) =
        *reinterpret_cast<const Four*>(kLists.lanes[four]) + (first + lane);
    end += kLists.counts[four];
  }
  return end;
#endif
}

#if defined(__AVX512F__)
// Takes kLanes neighbours out of two vectors, from lane `first` of the first on. With vectors as
// wide as a cache line, that is quicker than an unaligned load.
class Slide {
 public:
  explicit OTFS_INLINE Slide(int first) : lanes_((__m512i)(lane_indices() + first)) {}

  OTFS_INLINE Complex operator()(Complex a, Complex b) const {
    return {_mm512_permutex2var_ps(a.re, lanes_, b.re), _mm512_permutex2var_ps(a.im, lanes_, b.im)};
  }

 private:
  __m512i lanes_;
};
#endif

template <int... Lanes>
OTFS_INLINE Vec gather(const float* from, const int* places, std::integer_sequence<int, Lanes...>) {
  return Vec{from[places[Lanes]]...};
}

// Plain loads are at least as fast as the gather instruction on most CPUs.
OTFS_INLINE Vec gather(const float* from, const int* places) {
  return gather(from, places, std::make_integer_sequence<int, kLanes>());
}

template <int... Lanes>
OTFS_INLINE Vec load_pairs(const float* pairs, const int* places,
                           std::integer_sequence<int, Lanes...>) {
  typedef double Pair __attribute__((may_alias, aligned(4)));
  typedef double Pairs __attribute__((vector_size(4 * kLanes)));
  return (Vec)Pairs{reinterpret_cast<const Pair*>(pairs)[places[Lanes]]...};
}

template <int First, int... Lanes>
OTFS_INLINE Vec every_other(Vec a, Vec b, std::integer_sequence<int, Lanes...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (2 * Lanes + First)...);
#else
  return __builtin_shuffle(a, b, Ints{(2 * Lanes + First)...});
#endif
}

// Lane k is the sum of the lanes of values[k]. It uses up `values`.
OTFS_INLINE Vec sum_each(Vec (&values)[kLanes]) {
  constexpr auto all = std::make_integer_sequence<int, kLanes>();
  OTFS_UNROLL for (int count = kLanes / 2; count; count /= 2) {
    OTFS_UNROLL for (int k = 0; k < count; ++k) {
      const Vec a = values[2 * k], b = values[2 * k + 1];
      values[k] = every_other<0>(a, b, all) + every_other<1>(a, b, all);
    }
  }
  return values[0];
}

// As `gather`, for interleaved complex numbers.
OTFS_INLINE Complex gather_pairs(const float* pairs, const int* places) {
  constexpr auto half = std::make_integer_sequence<int, kLanes / 2>();
  constexpr auto all = std::make_integer_sequence<int, kLanes>();
  const Vec a = load_pairs(pairs, places, half), b = load_pairs(pairs, places + kLanes / 2, half);
  return {every_other<0>(a, b, all), every_other<1>(a, b, all)};
}

}  // namespace
}  // namespace otfs
