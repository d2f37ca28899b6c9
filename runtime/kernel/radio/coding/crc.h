// Checks a CRC on the signs of LLRs, eight at a time.
#pragma once

#include <array>

#include "radio/math/vectors.h"

namespace otfs::radio {

inline int degree_of(std::uint32_t generator) { return 31 - __builtin_clz(generator); }

class Crc {
 public:
  // Its degree is at most 24.
  explicit Crc(std::uint32_t generator) : generator_(generator), degree_(degree_of(generator)) {
    for (std::uint32_t byte = 0; byte < carries_.size(); ++byte) {
      for (int bit = 7 + degree_; bit >= 0; --bit)
        carries_[byte] = shifted(carries_[byte], byte << degree_ >> bit & 1);
    }
  }

  // For `runs` runs of `count` bits, which start `pitch` apart. An LLR of zero fails it, since a
  // word of zeros would pass any CRC.
  bool holds(const Soft* llr, int count, int runs = 1, int pitch = 0) const {
    std::uint32_t remainder = 0;
    int zeros = 0;
    for (int run = 0; run < runs; ++run, llr += pitch) {
      int i = 0;
      for (; i + 8 <= count; i += 8) {
        std::uint32_t wide = remainder << 8;
        for (int bit = 0; bit < 8; ++bit) wide |= std::uint32_t{llr[i + bit] < 0} << (7 - bit);
        remainder = (wide & ((1u << degree_) - 1)) ^ carries_[wide >> degree_];
      }
      for (; i < count; ++i) remainder = shifted(remainder, llr[i] < 0);
      for (i = 0; i < count; ++i) zeros += !llr[i];
    }
    return !remainder && !zeros;
  }

 private:
  std::uint32_t shifted(std::uint32_t remainder, bool bit) const {
    remainder = remainder << 1 | bit;
    return remainder ^ (-(remainder >> degree_) & generator_);
  }

  std::uint32_t generator_;
  int degree_;
  std::array<std::uint32_t, 256> carries_{};  // the remainder of each byte that overflows
};

}  // namespace otfs::radio
