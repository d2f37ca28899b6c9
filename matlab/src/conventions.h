// Where the caller's grids and constellation differ from the library's.
#pragma once

#include <cmath>

#include "options.h"

class Grids {
 public:
  Grids(const Array& y, const Options& options)
      : rows(y.shape[0]),
        columns(y.shape[1]),
        symbols(rows * columns),
        antennas(options.antennas),
        frames(y.count() / symbols / antennas),
        doppler_rows_(options.doppler_rows) {
    if (!holds(y, {rows, columns}, frames))
      y.fail_shape("a grid" + antenna_axis() + ", with any frames on one more axis");
  }

  // One grid of that shape, in the library's order already.
  Grids(std::size_t rows, std::size_t columns)
      : rows(rows),
        columns(columns),
        symbols(rows * columns),
        antennas(1),
        frames(1),
        doppler_rows_(false) {}

  std::size_t delay_bins() const { return doppler_rows_ ? columns : rows; }
  std::size_t doppler_bins() const { return doppler_rows_ ? rows : columns; }
  std::string antenna_axis() const {
    return antennas > 1 ? " by " + std::to_string(antennas) + " antennas" : "";
  }

  // Whether `array` is `inner` by antennas by `count` frames. One antenna needs no axis.
  bool holds(const Array& array, Shape inner, std::size_t count) const {
    Shape without = inner;
    inner.insert(inner.end(), {antennas, count});
    without.push_back(count);
    return array.has(inner) || (antennas == 1 && array.has(without));
  }

  // Calls visit(the caller's index, the library's) for each symbol of `count` grids.
  template <class Visit>
  void each_symbol(std::size_t count, Visit visit) const {
    for (std::size_t start = 0, theirs = 0; start < count * symbols; start += symbols) {
      for (std::size_t column = 0; column < columns; ++column) {
        for (std::size_t row = 0; row < rows; ++row, ++theirs)
          visit(theirs, doppler_rows_ ? start + row * columns + column : theirs);
      }
    }
  }

  template <class T>
  std::vector<T> for_library(const std::vector<T>& values) const {
    std::vector<T> ordered(values.size());
    each_symbol(values.size() / symbols,
                [&](std::size_t theirs, std::size_t ours) { ordered[ours] = values[theirs]; });
    return ordered;
  }

  const std::size_t rows, columns, symbols, antennas, frames;

 private:
  bool doppler_rows_;
};

constexpr int kMostBits = 8;  // of a symbol

inline double qammod_energy(int bits) { return bits == 1 ? 1 : 2 * ((1 << bits) - 1) / 3.0; }

// The library has unit energy and the labels of TS 38.211, whose even bits are on I. qammod gives I
// all its bits first, counting from the left, and Q the rest, counting from the top. So its bits
// are the library's reordered, and all but Q's sign inverted.
class Constellation {
 public:
  Constellation(int bits_per_symbol, const Options& options)
      : bits(bits_per_symbol), axis_bits_((bits + 1) / 2) {
    const double root_energy = std::sqrt(qammod_energy(bits));
    scale = options.symbol_energy ? std::sqrt(options.symbol_energy)
            : options.unit_power  ? 1
                                  : root_energy;
    step_ = scale / root_energy;
    for (int bit = 0; bit < bits; ++bit) {
      const bool on_q = bit % 2, is_q_sign = bit == 1;
      place[bit] = options.matlab_labels ? on_q * axis_bits_ + bit / 2 : bit;
      sign[bit] = options.matlab_labels && !is_q_sign ? -1 : 1;
    }
  }

  // The caller's point for the caller's LLRs of one symbol.
  Complex point(const double* llr) const { return {level(llr, 0), bits > 1 ? level(llr, 1) : 0}; }

  const int bits;
  double scale;          // of the caller's symbols over the library's
  int place[kMostBits];  // for each of the library's bits: which of the caller's it is,
  int sign[kMostBits];   // and -1 if it is inverted

 private:
  double level(const double* llr, int axis) const {
    const auto polarity = [&](int depth) {
      const int bit = 2 * depth + axis;
      return (llr[place[bit]] < 0 ? -1 : 1) * sign[bit];
    };
    int magnitude = 1;
    for (int depth = axis_bits_ - 1; depth > 0; --depth)
      magnitude = (1 << (axis_bits_ - depth)) - polarity(depth) * magnitude;
    return polarity(0) * magnitude * step_;
  }

  int axis_bits_;
  double step_;
};
