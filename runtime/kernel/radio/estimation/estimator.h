// Estimates a frame's taps: first from its known symbols, and then from its data too.
//
// Data that is not known yet counts as noise, and each sample is weighed by that. So a tap is found
// wherever it lies, inside the pilot's guard or not. The taps are fitted in turn, each to what the
// others leave. A tap is either smooth or a few tones, whichever is likelier.
#pragma once

#include "radio/estimation/sender.h"
#include "radio/estimation/smooth_fit.h"
#include "radio/estimation/tone_fit.h"

namespace otfs::radio {

// What earlier frames suggest.
struct Hints {
  float noise = 0.05f;          // to start from
  float most_noise = INFINITY;  // any more, and something is left to be found
  bool has_band = false;        // its centre is then at zero
  bool checks_band = true;      // even if it fits
  float spread = 0;
  float tone_share = 0.5f;  // how often tones are the better fit
  bool tries_tones = true;
  bool polls_tones = false;  // tries them on the strong taps, and on all if they win
  bool is_frugal = false;    // a few sweeps, with no tones and no step in gain
  bool has_faults = true;    // the samples come from a radio
  // Those that are seldom there are sought only now and then, or if earlier frames had them.
  bool seeks_spurs = false, seeks_sender_faults = false;
  SpurList spurs;
  bool may_compress = false;  // the pulses are shaped, as they are for an amplifier
  bool learns_band = false;   // from the data too
};

class Estimator {
 public:
  explicit Estimator(const Tables& tables);

  Residual residual;
  SenderFaults sender;

  // From the known symbols in `residual.heard`.
  void start(const Hints& hints);
  // Or from paths that were found some other way, each with its lag, and the noise that they leave.
  void start_from(const std::vector<std::pair<int, Tone>>& paths, float noise);
  // From the grid's samples too, given their means and variance, and any more variance in each
  // delay bin. Returns the change's power.
  float learn(Planes samples, float variance, const float* doubts = nullptr);

  // Those that exist, the strongest first.
  const std::vector<Tap*>& taps() const { return found_; }
  float strength() const;  // their power
  Band band() const { return band_; }
  // The energy that the taps explain of the known symbols after the preamble.
  float pilot_energy() const;
  float evidence() const;
  // Weighted by power, in turns per symbol.
  float mean_doppler() const;

 private:
  void use(const Cells& cells);
  void add_echo(const Tap& tap, const Curve& curve, int spread, float sign);
  void observe(Tap& tap);
  void guess_powers();
  void weigh();
  int strong_taps() const;
  bool is_strong(const Tap& tap) const;
  float spectral_centre();
  void choose_band(bool is_first);
  bool has_neighbour(const Tap& tap) const;
  Fit best_fit(Tap& tap, bool tries_tones);
  void visit(Tap& tap, bool tries_tones);
  bool settle(bool tries_tones, bool tries_all_lags);
  bool has_excess_residual() const;
  bool find_step(float& unstepped);
  bool refine_step();
  float converge(bool seeks_step);
  void rank();
  bool raise_pilot();

  const Tables& tables_;
  const Cells* cells_ = nullptr;
  SmoothFitter smooth_;
  ToneFitter tones_;
  Hints hints_;
  Band band_;
  std::vector<Tap> all_;
  std::vector<Tap*> found_, order_;
  std::vector<Shift> powers_;
  Wave fresh_;
  float smooth_odds_ = 0;               // over tones, in nats
  float first_factor_ = 1;              // of the step
  float update_nats_ = 0, change_ = 0;  // of the last sweep: in nats, and as a power
};

}  // namespace otfs::radio
