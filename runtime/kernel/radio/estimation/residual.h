// One frame's samples, what the taps leave unexplained, and how far each sample can be trusted.
//
// Received sample t holds sent symbol t − lag of each tap, for t from −reach to length + reach.
#pragma once

#include "radio/estimation/spurs.h"
#include "radio/tables.h"

namespace otfs::radio {

// A fault that adds a known signal, times an unknown number.
struct Fault {
  Cx removed = 0, measured = 0;
  float precision = 0;  // of `measured`
};

// The SNR at which a fault counts, if it is seldom there and is not averaged over frames.
constexpr float kRareFaultThreshold = 16;

class Residual {
 public:
  explicit Residual(const Tables& tables);

  // The caller writes these: the samples, near unit power, and what a DC offset looks like in them.
  Wave heard, carrier;
  // And, if `has_erasures`, the share of the signal's power that each sample has lost to blanking.
  Reals erased;
  bool has_erasures = false;

  // Each symbol's mean and variance, and the inverse variance of each error.
  Wave sent, error;
  Reals unknown, weight;
  float noise = 0, least_noise = 0;
  Fault dc, image;
  float step_factor = 1;  // by which the samples from `step_place` on have been multiplied
  int step_place = 0;

  void forget_faults();
  // Starts a frame, of which only the known symbols count.
  void reset(float noise_guess);
  // Takes the means of the grid's samples, and their variance. The caller then removes the echoes.
  void believe(Planes samples, float variance);
  // Adds a variance for each delay bin.
  void doubt(const float* variances);

  // Weighs the samples, given each tap's lag and power.
  void expect(const std::vector<Shift>& powers);
  // Again, for another `noise`.
  void reweigh();

  // Raises the variance of unknown symbols where far more is left over, at the strongest tap's
  // `lag`, than it allows. A payload that is not random has loud slots. Returns whether it did.
  bool allow_for_loud_data(int lag);
  // `freedom` is the number of complex values that were fitted.
  void estimate_noise(float freedom);
  // Takes out a DC offset and the mirror image of an IQ imbalance, as far as they show.
  void remove_faults();
  // Takes out the tones found so far, and if it `seeks`, any others that show.
  void remove_spurs(bool seeks);
  // Takes these as found, or lists those that show.
  void expect_spurs(const SpurList& known);
  SpurList spurs() const;
  // Takes `wanted` times the signal out, or as much as shows with an SNR over `threshold`.
  void set(Fault& fault, const Wave& signal, Cx wanted);
  void remove(Fault& fault, const Wave& signal, float extra_precision, float threshold);
  // Multiplies the samples from `place` on, and those after an earlier call's place no longer.
  void set_step(int place, float factor);
  // One before the first pilots could be a wrong pilot level instead.
  bool has_late_step() const { return step_place >= tables_.blocks[0] + 2 * tables_.delay_bins; }
  // Where between two samples the step fits best.
  int locate_step(int first, int end) const;
  // ln of the errors' likelihood, over that of the samples as white noise.
  float evidence() const;

 private:
  struct Spur {
    double turns = 0;
    Fault fault;
    Wave tone;
  };

  void scale(int first, int end, float factor);
  void tune(Spur& spur, double turns);
  void retune(Spur& spur);
  bool is_steady(const Spur& spur) const;
  void remove_spur(Spur& spur);

  const Tables& tables_;
  const int first_, end_;
  Reals interference_, kept_;
  Wave mirror_;
  SpurFinder spur_finder_;
  Spur spurs_[kMostSpurs];
  int spur_count_ = 0;
};

}  // namespace otfs::radio
