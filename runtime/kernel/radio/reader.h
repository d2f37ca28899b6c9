// Reads one frame, from the samples around a preamble to its bits.
#pragma once

#include <array>

#include "radio/demodulator.h"
#include "radio/estimation/paths.h"
#include "radio/memory.h"
#include "radio/sync/acquisition.h"
#include "radio/sync/front_end.h"

namespace otfs::radio {

struct Settings {
  Sampling sampling;
  float range;  // the largest carrier offset, in turns per symbol
  int slack;    // how many symbols the finder may be off at that offset
  int passes;
  std::optional<Code> code{};
};

enum RadioStage { kSearch, kTiming, kEstimation, kDetection, kOutput, kRadioStages };
using RadioTimes = std::array<double, kRadioStages>;

// The scale is the recording's.
struct FrameReport {
  bool has_frame = false, is_clear = false, was_late = false;
  std::optional<bool> crc_holds;  // if there is a code
  double start = 0;               // in the samples given, for a path of delay zero
  double noise = 0, power = 0;
  float turns = 0, misfit = 0, errors = 0, gain_step = 1, pilot_level = 1;
  // For want of room in the detector: the share of `noise`, and the part of `errors`.
  float left_out = 0, avoidable_errors = 0;
  std::vector<float> llr;     // of the data, or of a code's message
  std::vector<Cx> estimates;  // of the data
  std::vector<Cx> symbols;    // as the estimator saw them, from −reach on
  Sketch sketch;
  Memory findings;
  RadioTimes nanoseconds{};
};

class Reader {
 public:
  Reader(const Settings& settings, const Detector& detector);

  // Symbols that must be given before a preamble's place, and after the frame's end.
  static int margin(const Tables& tables, const Settings& settings);

  // Starts a frame. `match` is the finder's, and `index` counts the stream's preambles. It
  // changes the samples, and does not need them afterwards.
  //
  // Both calls return whether `detection()` must go to the detector, and `resume` be called then.
  // Otherwise `report` is complete.
  bool start(Planes samples, int count, double place, float match, const Memory& memory,
             std::int64_t index, Allowance allowance);
  bool resume();
  Detection& detection() { return demodulator_.detection; }

  FrameReport report;

 private:
  struct Attempt {
    double start;
    float turns;
    bool is_remembered;
  };

  Attempt align(double place, float turns, bool is_remembered);
  bool estimate(const Attempt& attempt);
  bool agrees_with_preamble() const;
  bool acquire(double place, bool routine);
  bool claims_excess_energy() const;
  void fill_report();
  void judge();
  void sketch(float doppler);
  void note_findings();
  void lap(RadioStage stage);

  const Tables& tables_;
  const Settings& settings_;
  FrontEnd front_end_;
  Acquisition acquisition_;
  Demodulator demodulator_;
  Wave ones_;
  const float data_bits_;
  Memory memory_;
  Hints hints_;
  Attempt current_{};
  float match_ = 0;
  double clock_ = 0;
};

}  // namespace otfs::radio
