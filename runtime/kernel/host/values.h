// Reading a caller's arrays, in any of their types, and checking their values.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <vector>

#include "host/error.h"
#include "kernel.h"
#include "otfs.h"

namespace otfs {

constexpr double kMaxPrior = 1e30;

typedef float Floats __attribute__((vector_size(16)));

// For values too small to overflow their sum.
inline bool are_finite(const float* values, std::size_t count) {
  constexpr std::size_t kChains = 8;
  Floats sums[kChains] = {};
  std::size_t i = 0;
  for (; i + 4 * kChains <= count; i += 4 * kChains) {
    for (std::size_t c = 0; c < kChains; ++c) {
      Floats some;
      std::memcpy(&some, values + i + 4 * c, sizeof some);
      sums[c] += some;
    }
  }
  float total = 0;
  for (; i < count; ++i) total += values[i];
  for (const Floats& each : sums) total += each[0] + each[1] + each[2] + each[3];
  return std::isfinite(total);
}

// One frame's part of an array, of `count` elements.
class Part {
 public:
  Part(const char* name, const otfs_array& array, std::size_t frame, std::size_t count)
      : name_(name),
        array_(array),
        first_(array.count == count ? 0 : frame * count),
        count_(count) {}

  [[noreturn]] void fail(const std::string& cause) const { refuse(name_ + (": " + cause)); }

  // For a complex array: the largest real or imaginary part.
  double checked_peak(const InstructionSet& set) const {
    const double largest =
        floats()
            ? set.peak(floats(), 2 * count_)
            : set.double_peak(static_cast<const double*>(array_.data) + 2 * first_, 2 * count_);
    if (!std::isfinite(largest)) fail("holds NaN or infinity");
    return largest;
  }

  // The interleaved parts, or null if they are doubles.
  const float* floats() const {
    return array_.type == OTFS_COMPLEX64 ? static_cast<const float*>(array_.data) + 2 * first_
                                         : nullptr;
  }

  const float* scaled(double scale, float* __restrict out) const {
    with_pairs([=, count = 2 * count_](const auto* parts) {
      for (std::size_t i = 0; i < count; ++i) out[i] = static_cast<float>(parts[i] * scale);
    });
    return out;
  }

  // For a real array: converts it, or fails with cause(value) at a value that is not allowed.
  template <class Out, class Allowed, class Cause>
  const Out* converted(Out* __restrict out, Allowed allowed, Cause cause) const {
    with_reals([&](const auto* values) {
      for (std::size_t i = 0; i < count_; ++i) {
        const double value = static_cast<double>(values[i]);
        if (!allowed(value)) fail(std::isfinite(value) ? cause(value) : "holds NaN or infinity");
        out[i] = static_cast<Out>(value);
      }
    });
    return out;
  }

  double real(std::size_t index) const {
    double value = 0;
    with_reals([&](const auto* values) { value = static_cast<double>(values[index]); });
    return value;
  }

  // For a complex array: calls use(the interleaved parts).
  template <class Use>
  void with_pairs(Use use) const {
    array_.type == OTFS_COMPLEX64 ? use(static_cast<const float*>(array_.data) + 2 * first_)
                                  : use(static_cast<const double*>(array_.data) + 2 * first_);
  }

 private:
  template <class Use>
  void with_reals(Use use) const {
    switch (array_.type) {
      case OTFS_FLOAT32:
        return use(static_cast<const float*>(array_.data) + first_);
      case OTFS_FLOAT64:
        return use(static_cast<const double*>(array_.data) + first_);
      case OTFS_INT32:
        return use(static_cast<const std::int32_t*>(array_.data) + first_);
      case OTFS_INT64:
        return use(static_cast<const std::int64_t*>(array_.data) + first_);
      default:
        return use(static_cast<const std::uint8_t*>(array_.data) + first_);
    }
  }

  const char* name_;
  const otfs_array& array_;
  std::size_t first_, count_;
};

inline double read_noise_var(const Part& part) {
  double value = 0;
  return *part.converted(
      &value, [](double v) { return v >= 0 && std::isfinite(v); },
      [](double v) {
        return "must not be negative, got " + shown(v) + "; it is a linear variance, not dB";
      });
}

inline const float* read_mask(const Part& part, float* out) {
  return part.converted(
      out, [](double v) { return v * (v - 1) == 0; },
      [](double v) { return "must hold only 1 and 0, got " + shown(v); });
}

inline const float* read_prior(const Part& part, float* out) {
  return part.converted(
      out, [](double v) { return std::fabs(v) <= kMaxPrior; },
      [](double v) { return shown(v) + " is too large; give a known bit an LLR such as 100"; });
}

template <class T>
void grow(std::vector<T>& buffer, std::size_t count) {
  if (buffer.size() < count) buffer.resize(count);
}

// Checks a frame's results, and writes its bits unless `bits` is null.
inline void finish_results(const float* __restrict llr, std::size_t count, const float* symbols,
                           std::size_t symbol_count, std::uint8_t* __restrict bits) {
  if (!are_finite(llr, count) || !are_finite(symbols, 2 * symbol_count))
    refuse("model: gave NaN on the native back end; it is unusable");
  for (std::size_t i = 0; bits && i < count; ++i) bits[i] = llr[i] < 0;
}

}  // namespace otfs
