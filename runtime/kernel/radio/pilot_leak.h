// What an error in the taps does to the data, where the pilot's echoes pass their guard.
//
// The detector takes that error for white noise. But a tap changes slowly, so its error times the
// strong pilot falls on a few cells next to the pilot's Doppler bin, and looks like data there.
#pragma once

#include "radio/detection/detector.h"

namespace otfs::radio {

class PilotLeak {
 public:
  PilotLeak(const Tables& tables, const Constellation& constellation);

  // Counts that error in the variance of the cells that it hits, which weakens their LLRs. Returns
  // the bit errors that this adds to those expected.
  float weaken(const Estimator& estimator, Detection& detection);
  // For each delay bin, the variance that its decisions have because of that error. Such a decision
  // must not teach the estimator, which would bend the taps to agree with it.
  const float* doubts() const { return doubts_.data(); }

 private:
  struct Pilot {
    int doppler, delay;
    float energy;
  };

  const Tables& tables_;
  const Constellation& constellation_;
  std::vector<Pilot> pilots_;
  std::vector<float> offsets_;  // the leak at each distance in delay from a pilot
  std::vector<float> doubts_;
  std::vector<float> shares_;  // of a leak, at each distance in Doppler
};

}  // namespace otfs::radio
