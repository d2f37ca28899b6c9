// Builds the kernel's sparse format.
#pragma once

#include <algorithm>
#include <vector>

#include "kernel.h"

namespace otfs {

class SlicesBuilder {
 public:
  // Makes room for rows of these lengths.
  void start(const std::vector<int>& lengths) {
    steps_.assign(1, 0), next_.resize(lengths.size());
    for (std::size_t first = 0; first < lengths.size(); first += kSlice) {
      const std::size_t end = std::min(first + kSlice, lengths.size());
      for (std::size_t row = first; row < end; ++row) next_[row] = steps_.back();
      steps_.push_back(steps_.back() + *std::max_element(&lengths[first], lengths.data() + end));
    }
    columns_.assign(std::size_t{kSlice} * steps_.back(), 0);
    values_.assign(2 * columns_.size(), 0);
  }

  void add(unsigned row, int column, float first, float second) {
    const std::size_t step = next_[row]++, lane = row % kSlice;
    columns_[step * kSlice + lane] = column;
    values_[2 * step * kSlice + lane] = first;
    values_[(2 * step + 1) * kSlice + lane] = second;
  }

  Slices get() const { return {steps_.data(), columns_.data(), values_.data()}; }

 private:
  std::vector<int> steps_, next_, columns_;
  std::vector<float> values_;
};

}  // namespace otfs
