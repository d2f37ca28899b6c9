// Finds steady tones in what the taps leave unexplained, such as a spur or the sender's carrier.
#pragma once

#include <optional>

#include "radio/math/wave.h"

namespace otfs::radio {

constexpr int kMostSpurs = 3;

// Frequencies are in turns per sample.
struct SpurList {
  int count = 0;
  double turns[kMostSpurs] = {};

  SpurList shifted(double by) const {
    SpurList moved = *this;
    for (double& each : moved.turns) each += by;
    return moved;
  }
};

class SpurFinder {
 public:
  explicit SpurFinder(const Vectors& vectors) : vectors_(vectors) {}

  // The strongest line of the weighted errors, if it has `contrast` times their mean spectrum.
  std::optional<double> strongest(Planes error, const float* weight, int count, float contrast);

 private:
  static constexpr int kLeaf = 16;

  void transform();

  const Vectors& vectors_;
  int size_ = 0;
  Wave spectrum_, roots_, leaf_;
};

// Newton's step for the frequency of a `tone` of unit size that the errors hold some multiple of.
double spur_correction(Planes error, Planes tone, const float* weight, int count);

}  // namespace otfs::radio
