// Detects a frame, and goes round between estimator and detector for as long as that pays.
#pragma once

#include "host/runner.h"
#include "radio/estimation/rows.h"

namespace otfs::radio {

class Demodulator {
 public:
  // Throws std::invalid_argument if the detector does not suit the tables.
  Demodulator(const Tables& tables, Runner& detector);

  Estimator estimator;
  Rows rows;

  // Once the estimator has started, and found a tap. `passes` is the most that learn from the data.
  // They are spent on the frames that make a good part of the stream's `usual_errors`.
  // The first `forced` of them are taken even if they promise nothing.
  void run(int passes, float usual_errors, int forced = 0);

  // Of the last detection, for the whole grid.
  std::vector<float> llr;
  std::vector<Cx> means;
  Wave estimates;
  Insight insight{};
  float misfit = 0;  // as in Insight, but not excused by noise that only the data showed
  // The first detection showed the model's constellation, evenly used and at the expected level.
  bool is_clear = false;

 private:
  void detect(bool is_draft);
  float learn();
  bool shows_constellation() const;

  const Tables& tables_;
  Runner& detector_;
  Wave grid_, extrinsic_, samples_;
  float variance_ = 0;  // of `extrinsic_`, on each axis
  std::vector<Cx> received_;
};

}  // namespace otfs::radio
