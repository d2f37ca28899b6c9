// One tap: what was measured of it in each cell, and the curve that explains that best.
#pragma once

#include "radio/tables.h"

namespace otfs::radio {

// The band that a frame's Dopplers fill.
struct Band {
  float centre = 0;  // in turns per symbol
  int spread = 0;    // indexes the tables' spreads
};

struct Series {
  Wave values;
  Reals precisions;                 // zero past the last cell
  float precision = 0, energy = 0;  // Σ precision, and Σ precision · |value|²

  explicit Series(int count) : values(count), precisions(count) {}
};

struct Fit {
  Curve curve;
  int spread = 0;
  float prior = 0;  // the smooth terms' variance
  // Means over the frame: of the curve's power, and of its error's.
  float power = 0, error = 0;
  float freedom = 0;     // how many complex numbers the series has settled
  float cost = 0;        // −ln of the series' likelihood, less a constant
  float complexity = 0;  // the part of that which is not misfit

  bool exists() const { return curve.terms || curve.tone_count; }
};

struct Tap {
  int lag;
  Series series;
  Fit fit;
  Wave values;    // of the fit, in each cell
  int tone_vote;  // in the last contest: 1 if tones clearly won, −1 if they lost, or 0
};

}  // namespace otfs::radio
