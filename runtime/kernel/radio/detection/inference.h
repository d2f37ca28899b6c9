// Works out a detection's Insight from its LLRs and means, so that any graph can drive data passes.
//
// Where VAMP has converged, its linear stage and its denoiser agree on the means m and their
// variance p. The linear estimate is then r = m + (v / σ²) · Hᴴ(y − Hm). Its variance v is the one
// at which an LMMSE filter on this channel leaves the variance p.
#pragma once

#include "radio/detection/detector.h"

namespace otfs::radio {

class InsightInference {
 public:
  InsightInference(const Tables& tables, const Constellation& constellation);

  void complete(Detection& frame);
  // For the frame last completed: as much of `share` as can be taken out of its means. What the
  // detector left unconverged would otherwise be magnified, and the taps be fitted to it.
  float safe_share(const Detection& frame, float share);

 private:
  // residual_ += sign · H · grid_
  void add_channel(const Rows& rows, float sign);
  // Leaves Hᴴ(y − Hm) in `grid_`, and returns the mean power of y − Hm.
  float match_residual(const Detection& frame);
  void sample_spectrum(const Rows& rows);
  float estimate_variance(float posterior, float noise) const;

  const Tables& tables_;
  const Constellation& constellation_;
  const float nodes_;   // real values that carry data
  float strength_ = 0;  // the channel's power
  Wave grid_, sent_, residual_;
  std::vector<Cx> twiddles_;
  std::vector<float> spectrum_;
};

}  // namespace otfs::radio
