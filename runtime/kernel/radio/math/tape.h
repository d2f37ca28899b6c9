// The latest part of an endless series, indexed by its place in the whole.
#pragma once

#include <cstdint>

#include "radio/math/wave.h"

namespace otfs::radio {

class Tape {
 public:
  explicit Tape(std::int64_t first) : first_(first), end_(first) {}

  std::int64_t end() const { return end_; }
  float* at(std::int64_t index) { return values_.data() + (index - first_); }

  // Returns where to write them.
  float* extend(std::size_t count) {
    const std::size_t needed = end_ - first_ + count + kSlack;
    if (needed > values_.size()) values_.resize(2 * needed);
    end_ += count;
    return at(end_ - count);
  }

  // Moving what is left is put off until that is the smaller part.
  void forget(std::int64_t before) {
    if (before - first_ <= end_ - before) return;
    std::copy(at(before), at(end_), values_.data());
    first_ = before;
  }

 private:
  std::vector<float> values_;
  std::int64_t first_, end_;
};

struct ComplexTape {
  Tape re, im;

  explicit ComplexTape(std::int64_t first) : re(first), im(first) {}

  std::int64_t end() const { return re.end(); }
  Planes at(std::int64_t index) { return {re.at(index), im.at(index)}; }
  Planes extend(std::size_t count) { return {re.extend(count), im.extend(count)}; }
  void forget(std::int64_t before) {
    re.forget(before);
    im.forget(before);
  }
};

}  // namespace otfs::radio
