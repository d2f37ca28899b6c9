// A running mean.
#pragma once

#include "radio/math/wave.h"

namespace otfs::radio {

// A mean of measurements that forgets slowly, and at once if they jump.
struct Tracked {
  static constexpr double kJump = 30;    // in variances, for a false-alarm rate of exp(−30)
  static constexpr double kKept = 0.95;  // of the past's weight, so about 20 measurements count

  Cx value = 0;
  double precision = 0;  // a float could not hold it for a faint recording

  void absorb(const Tracked& next) {
    if (!(next.precision > 0)) return;
    const double variance = 1 / next.precision + 1 / (precision + 1e-100);
    precision =
        next.precision + (power(next.value - value) > kJump * variance ? 0 : kKept * precision);
    value += (next.value - value) * static_cast<float>(next.precision / precision);
  }
};

}  // namespace otfs::radio
