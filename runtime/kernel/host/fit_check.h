// The fit check, for Python, C and MATLAB alike. It sees frames after their detection, holds the
// LLRs of those that misfit to what their residual allows, and says when to warn.
#pragma once

#include <mutex>
#include <string>

#include "host/fit_trials.h"

namespace otfs {

class FitCheck {
 public:
  // Of `model`, only the constellation, the grid and the antennas count.
  FitCheck(const Model& model, const std::string& set) : model_(model), set_(set) {}

  // The request's output must hold a detection's `misfit`, and may hold its other results. These
  // return true if they have put a warning in `warning`. Seeking its cause takes some
  // detections and their memory, so there is none unless they `seek_cause`. They throw
  // std::invalid_argument for a `y` that has lost its imaginary part. Safe to call from several
  // threads at once.
  bool see(const Request& request, bool seeks_cause, otfs_warning& warning);
  bool see(const MatrixRequest& request, bool seeks_cause, otfs_warning& warning);

 private:
  enum class Verdict { kFits, kUnsure, kHigh, kGross };

  template <class AnyRequest>
  bool see_all(const AnyRequest& request, bool seeks_cause, otfs_warning& warning);
  Verdict judge(const SeenFrame& frame, const otfs_output& output, std::size_t index) const;
  bool is_due(Verdict verdict);

  const Model model_;
  const std::string set_;
  std::mutex mutex_;
  int silence_ = 0;                  // frames that must still fit
  long long high_ = 0, unsure_ = 0;  // the frames with that verdict, less those that fitted since
  long long patience_ = 0;           // more unsure frames to wait for
};

}  // namespace otfs
