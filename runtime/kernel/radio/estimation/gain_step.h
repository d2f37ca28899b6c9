// A step in the radio's gain shows as the same jump in every strong tap.
#pragma once

#include "radio/estimation/smooth_fit.h"

namespace otfs::radio {

struct GainStep {
  int cell = 0;      // the first after the step
  float factor = 1;  // that undoes it
  float cost = INFINITY;
};

// The step between `first` and `end` cells that lets smooth curves in `band` fit these taps best.
GainStep best_step(SmoothFitter& fitter, const Cells& cells, Band band, Tap* const* taps, int count,
                   int first, int end);

}  // namespace otfs::radio
