// The estimated channel in the detector's terms: one row for each of the grid's samples.
//
// A row is a received sample less its known part. Taps that bring it something else than the
// cyclic model says are zero there. Rows with more noise or interference are scaled down.
#pragma once

#include "radio/estimation/estimator.h"

namespace otfs::radio {

class Rows {
 public:
  explicit Rows(const Tables& tables);

  // The estimator must have a tap.
  void build(const Estimator& estimator);
  const std::vector<const Tap*>& kept() const { return kept_; }

  Wave samples;
  std::vector<float> taps;  // for each delay, a real and an imaginary plane
  std::vector<int> delays;
  int first_lag = 0;  // the lag of delay zero. Row i is the block's sample i + `first_lag`.
  float noise = 0;

 private:
  void choose_taps(const Estimator& estimator);
  void choose_window();
  void weigh_rows();
  // Calls visit(row, time, count) for the parts of samples `first` to `end` of each block.
  template <class Visit>
  void each_run(int first, int end, Visit visit) const;

  const Tables& tables_;
  std::vector<const Tap*> kept_;  // by rising lag
  int window_ = 0, tail_ = 0;
  Wave rest_, gains_;
  Reals known_power_, variances_, scales_;
};

}  // namespace otfs::radio
