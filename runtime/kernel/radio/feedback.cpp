#include "radio/feedback.h"

namespace otfs::radio {
namespace {

// The mean of a bit as ±1, which is tanh(llr / 2), to within 1e-3.
float polarity(float llr) {
  const float x = std::clamp(llr / 2, -4.97f, 4.97f), s = x * x;
  return x * (135135 + s * (17325 + s * (378 + s))) / (135135 + s * (62370 + s * (3150 + s * 28)));
}

}  // namespace

Feedback::Feedback(const Code& code, const Detector& detector)
    : decoder(code, detector.tables.vectors),
      abilities_(detector.abilities),
      given_(code.places.size()),
      posterior_(code.places.size()) {
  for (int i = 0; i < detector.tables.size; ++i) {
    if (detector.tables.mask[i] > 0) cells_.push_back(i);
  }
}

bool Feedback::decode(const Detection& detection, int most_iterations) {
  const int bits = abilities_.constellation.bits;
  float* out = given_.data();
  for (const int cell : cells_) {
    for (int i = cell * bits; i < (cell + 1) * bits; ++i)
      *out++ = detection.llr[i] - (detection.prior.empty() ? 0 : detection.prior[i]);
  }
  return decoder.decode(given_.data(), most_iterations);
}

void Feedback::feed_back(Detection& detection) {
  const Constellation& points = abilities_.constellation;
  const int bits = points.bits, axes = points.axes;
  const float step = (points.levels[1] - points.levels[0]) / 2;
  decoder.write_posterior(posterior_.data());
  if (abilities_.takes_prior) detection.prior.resize(detection.llr.size());
  float variances = 0;
  for (std::size_t n = 0; n < cells_.size(); ++n) {
    const float* const llr = &posterior_[n * bits];
    for (int bit = 0; abilities_.takes_prior && bit < bits; ++bit)
      detection.prior[cells_[n] * bits + bit] = llr[bit] - given_[n * bits + bit];
    // The first bit of an axis is its sign, and each later one folds the rest; see _signal/qam.py.
    float means[2] = {};
    for (int axis = 0; axis < axes; ++axis) {
      float size = 1, square = 1, middle = 2;
      for (int bit = bits - axes + axis; bit >= axes; bit -= axes, middle *= 2) {
        const float folded = polarity(llr[bit]) * size;
        square += middle * (middle - 2 * folded);
        size = middle - folded;
      }
      const float mean = polarity(llr[axis]) * size;
      means[axis] = mean * step;
      variances += (square - mean * mean) * step * step;
    }
    detection.means[cells_[n]] = {means[0], means[1]};
  }
  const float nodes = static_cast<float>(axes * cells_.size());
  detection.insight.share = variances / nodes / detection.insight.variance;
}

}  // namespace otfs::radio
