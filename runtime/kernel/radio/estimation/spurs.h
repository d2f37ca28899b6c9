// Finds steady tones in what the taps leave unexplained, such as a spur or the sender's carrier.
#pragma once

#include <optional>

#include "radio/math/wave.h"

namespace otfs::radio {

// Frequencies are in turns per sample.
class SpurFinder {
 public:
  // The strongest line of the weighted errors, if it has `contrast` times their mean spectrum.
  std::optional<double> strongest(Planes error, const float* weight, int count, float contrast);

 private:
  void transform();

  int size_ = 0;
  Wave spectrum_, roots_;
};

// Newton's step for the frequency of a `tone` of unit size that the errors hold some multiple of.
double spur_correction(Planes error, Planes tone, const float* weight, int count);

}  // namespace otfs::radio
