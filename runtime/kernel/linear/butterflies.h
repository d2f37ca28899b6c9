// Short DFTs, unrolled at compile time, and one step of a long DFT made of them.
#pragma once

#include "simd/grid.h"

namespace otfs {
namespace {

// cos(2π · turns), for constants.
constexpr double cos_turns(double turns) {
  while (turns > 0.5) turns -= 1;
  const double square = kTwoPi * turns * kTwoPi * turns;
  double total = 1, term = 1;
  for (int k = 2; k < 40; k += 2) total += term *= -square / (k * (k - 1));
  return total;
}

template <int Size>
struct Roots {
  float cos[Size] = {}, sin[Size] = {};

  constexpr Roots() {
    for (int k = 0; k < Size; ++k) {
      cos[k] = static_cast<float>(cos_turns(1.0 * k / Size));
      sin[k] = static_cast<float>(cos_turns(1.0 * k / Size + 0.75));
    }
  }
};

constexpr int smallest_factor(int value) {
  for (int factor = 2; factor * factor <= value; ++factor) {
    if (value % factor == 0) return factor;
  }
  return value;
}

// For an odd length, bins k and length − k share their products. Calls emit(k, bin k).
template <class Root, class Emit>
OTFS_INLINE void odd_dft(Complex* x, int length, Root root, Emit emit) {
  const int half = length / 2;
  Complex total = x[0];
#pragma GCC unroll 3
  for (int t = 1; t <= half; ++t) {
    const Complex a = x[t], b = x[length - t];
    x[t] = a + b, x[length - t] = a - b, total = total + x[t];
  }
  emit(0, total);
#pragma GCC unroll 3
  for (int k = 1; k <= half; ++k) {
    Complex even = x[0], odd{};
    int turn = 0;
#pragma GCC unroll 3
    for (int t = 1; t <= half; ++t) {
      turn += turn + k < length ? k : k - length;
      even = even + x[t] * root(turn, 0), odd = odd + x[length - t] * root(turn, 1);
    }
    emit(k, Complex{even.re - odd.im, even.im + odd.re});
    emit(length - k, Complex{even.re + odd.im, even.im - odd.re});
  }
}

// out = the DFT of read(first), read(first + step) and so on, by decimation in time.
template <int Size, class Read>
OTFS_INLINE void short_dft(Read read, int first, int step, Complex* out) {
  constexpr Roots<Size> roots{};
  constexpr int radix = smallest_factor(Size), part = Size / radix;
  if constexpr (Size == 2) {
    const Complex a = read(first), b = read(first + step);
    out[0] = a + b, out[1] = a - b;
  } else if constexpr (part == 1) {
    Complex x[Size];
    OTFS_UNROLL for (int t = 0; t < Size; ++t) x[t] = read(first + t * step);
    odd_dft(
        x, Size,
        [&](int k, int imaginary)
            __attribute__((always_inline)) { return imaginary ? -roots.sin[k] : roots.cos[k]; },
        [&](int k, Complex v) __attribute__((always_inline)) { out[k] = v; });
  } else {
    OTFS_UNROLL for (int j = 0; j < radix; ++j)
        short_dft<part>(read, first + j * step, step * radix, out + j * part);
    OTFS_UNROLL for (int k = 0; k < part; ++k) {
      Complex bins[radix];
      const auto turned = [&](int j) __attribute__((always_inline)) {
        const Complex v = out[j * part + k];
        if (j * k == 0) return v;
        if (4 * j * k == Size) return Complex{v.im, -v.re};
        return v * Complex{splat(roots.cos[j * k]), splat(-roots.sin[j * k])};
      };
      short_dft<radix>(turned, 0, 1, bins);
      OTFS_UNROLL for (int j = 0; j < radix; ++j) out[j * part + k] = bins[j];
    }
  }
}

// Rows of any width, `pitch` apart. Each column is transformed on its own.
struct Rows {
  Signal first;
  int pitch;

  Rows from(int row, int step = 1) const {
    return {{first.re + row * pitch, first.im + row * pitch}, step * pitch};
  }
  Rows columns(int column) const { return {{first.re + column, first.im + column}, pitch}; }
};

// The DFT of `radix` rows, with bin k multiplied by roots[k · turn], or by `scale` if `turn` is 0.
struct Butterfly {
  Rows in, out;
  int width;
  const float* roots;
  int turn;
  float scale;

  OTFS_INLINE Complex root(int k) const {
    return {splat(roots[2 * k * turn]), splat(roots[2 * k * turn + 1])};
  }
};

template <int Radix>
void run_butterfly(const Butterfly& given) {
  const Butterfly b = given;
  for (int l = 0; l < b.width; l += kLanes) {
    // Compilers would otherwise keep every row's address on the stack.
    Index in_pitch = b.in.pitch, out_pitch = b.out.pitch;
    asm volatile("" : "+r"(in_pitch), "+r"(out_pitch));
    const Signal in = b.in.columns(l).first, out = b.out.columns(l).first;
    Complex bins[Radix];
    short_dft<Radix>(
        [&](int t) __attribute__((always_inline)) { return in.at(t * in_pitch); }, 0, 1, bins);
    if (b.width - l < kLanes) {
      Complex rest[Radix];
      OTFS_UNROLL for (int k = 0; k < Radix; ++k) rest[k] = bins[k];
#pragma GCC unroll 1
      for (int k = 0; k < Radix; ++k)
        b.out.first.set(k * b.out.pitch + l, b.turn ? rest[k] * b.root(k) : rest[k] * b.scale,
                        b.width - l);
    } else if (b.turn) {
      OTFS_UNROLL for (int k = 0; k < Radix; ++k)
          out.set(k * out_pitch, k ? bins[k] * b.root(k) : bins[k]);
    } else {
      OTFS_UNROLL for (int k = 0; k < Radix; ++k) out.set(k * out_pitch, bins[k] * b.scale);
    }
  }
}

constexpr int kLargestRadix = 61;

// For a prime radix with no unrolled form. roots[own_turn] is its own first root.
void run_prime_butterfly(const Butterfly& b, int radix, int own_turn) {
  for (int l = 0; l < b.width; l += kLanes) {
    Complex x[kLargestRadix];
    for (int t = 0; t < radix; ++t) x[t] = b.in.first.at(t * b.in.pitch + l);
    odd_dft(
        x, radix, [&](int k, int imaginary) { return b.roots[2 * k * own_turn + imaginary]; },
        [&](int k, Complex v) {
          b.out.first.set(k * b.out.pitch + l, b.turn ? v * b.root(k) : v * b.scale, b.width - l);
        });
  }
}

using ButterflyFunction = void (*)(const Butterfly&);

// Null if the radix has no unrolled form.
constexpr ButterflyFunction unrolled_butterfly(int radix) {
  switch (radix) {
    case 2:
      return run_butterfly<2>;
    case 3:
      return run_butterfly<3>;
    case 4:
      return run_butterfly<4>;
    case 5:
      return run_butterfly<5>;
    case 6:
      return run_butterfly<6>;
    case 7:
      return run_butterfly<7>;
    case 8:
      return run_butterfly<8>;
    case 14:
      return run_butterfly<14>;
    case 16:
      return run_butterfly<16>;
    default:
      return nullptr;
  }
}

}  // namespace
}  // namespace otfs
