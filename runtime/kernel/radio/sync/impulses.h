// What counts as an impulse, both in the search for preambles and in a frame that was found.
#pragma once

#include "radio/math/wave.h"

namespace otfs::radio {

struct ImpulseRule {
  float level;       // the signal's mean power, without the impulses
  float peak_ratio;  // the most power that the format sends, over its mean

  // Fading seldom lifts the format's own peaks fourfold.
  bool is_loud(Cx sample) const { return power(sample) > 4 * peak_ratio * level; }
  // An impulse's weaker samples lie beside its loud ones, so less is enough to blank one there.
  bool is_beside(Cx sample) const { return power(sample) > 4 * level; }
};

// Zeroes the impulses in `count` samples, of which `step` make a symbol, and calls blanked(i).
template <class Blanked>
void blank_impulses(Planes samples, int count, double step, ImpulseRule rule, Blanked blanked) {
  constexpr double kReach = 2;  // symbols to each side of a loud sample
  const int side = static_cast<int>(std::ceil(kReach * step));
  for (int i = 0, end = 0; i < count; ++i) {
    const int ahead = std::min(i + side + 1, count);
    for (int next = i ? ahead - 1 : 0; next < ahead; ++next) {
      if (rule.is_loud(get(samples, next))) end = next + side + 1;
    }
    if (i < end && rule.is_beside(get(samples, i))) put(samples, i, 0), blanked(i);
  }
}

}  // namespace otfs::radio
