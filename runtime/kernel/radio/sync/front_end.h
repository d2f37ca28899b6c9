// From a recording's samples to one sample per symbol, for one frame.
#pragma once

#include "radio/tables.h"

namespace otfs::radio {

struct Sampling {
  double step = 1;  // the recording's samples per symbol
  // The receive filter, as in Polyphase. It is empty if the samples are the symbols.
  std::vector<float> rows;
  int length = 0;

  bool is_filtered() const { return length > 0; }
  Polyphase filter() const {
    return {rows.data(), static_cast<int>(rows.size()) / length - 1, length};
  }
};

// Only the samples from `first` up to `end` were recorded. If they have a clear DC offset, the
// silence around them gets it too, since a step there would look like a signal.
void continue_dc(Planes samples, int count, int first, int end);

class FrontEnd {
 public:
  FrontEnd(const Sampling& sampling, const Tables& tables)
      : sampling_(sampling), vectors_(tables.vectors), peak_ratio_(tables.peak_ratio) {}

  // Takes the faults out of `count` samples in place, blanks impulses, and scales the signal's band
  // to unit power. Returns false for silence. `dc` is replaced if the samples' mean is far from it.
  bool load(Planes samples, int count, Cx& dc, Cx image);
  float scale() const { return scale_; }

  // Writes symbols `first` up to `end` of a frame that starts at that sample. The carrier offset is
  // in turns per symbol, and its phase is zero at the start.
  void cut(double start, float turns, int first, int end, Planes out);

  // For the same symbols, the share of the power that blanking took. Returns false, and writes
  // nothing, if no sample was blanked.
  bool mark_erasures(double start, int first, int end, const Reals& erased) const;

 private:
  float band_power(Cx mean);
  void remove_impulses(float mean_power);

  const Sampling& sampling_;
  const Vectors& vectors_;
  const float peak_ratio_;
  std::vector<int> blanked_;
  Planes samples_{};
  int count_ = 0, room_ = 0;
  float scale_ = 1;
  Wave turned_;
};

}  // namespace otfs::radio
