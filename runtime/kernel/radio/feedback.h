// Joins a frame's detection to its decoder, in both directions.
#pragma once

#include "radio/coding/decoder.h"
#include "radio/detection/detector.h"

namespace otfs::radio {

class Feedback {
 public:
  Feedback(const Code& code, const Detector& detector);

  Decoder decoder;

  // Decodes what the detection has added to its prior. Returns whether the CRC holds.
  bool decode(const Detection& detection, int most_iterations);
  // Puts the decoder in the place of the detector's denoiser: it sets the next prior if the
  // detector takes one, and if told to, the means and their share.
  void feed_back(Detection& detection, bool sets_means);

 private:
  const Abilities& abilities_;
  const std::vector<Span>& runs_;
  std::vector<float> given_, posterior_;
};

}  // namespace otfs::radio
