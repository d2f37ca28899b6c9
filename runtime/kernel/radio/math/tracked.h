// A running mean.
#pragma once

#include "radio/math/wave.h"

namespace otfs::radio {

// A mean of measurements that forgets slowly, and at once if they jump.
struct Tracked {
  Cx value = 0;
  double precision = 0;  // a float could not hold it for a faint recording

  void absorb(const Tracked& next) {
    if (!(next.precision > 0)) return;
    const double variance = 1 / next.precision + 1 / (precision + 1e-100);
    precision = next.precision + (power(next.value - value) > 30 * variance ? 0 : 0.95 * precision);
    value += (next.value - value) * static_cast<float>(next.precision / precision);
  }
};

}  // namespace otfs::radio
