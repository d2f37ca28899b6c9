#include "radio/feedback.h"

#include <functional>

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
      runs_(detector.tables.data_runs),
      given_(code.places.size() + kSlack),
      posterior_(code.places.size()) {}

bool Feedback::decode(const Detection& detection, int most_iterations) {
  const int bits = abilities_.constellation.bits;
  float* out = given_.data();
  for (const auto [first, count] : runs_) {
    const float* const llr = detection.llr.data() + first * bits;
    out = detection.prior.empty()
              ? std::copy_n(llr, count * bits, out)
              : std::transform(llr, llr + count * bits, detection.prior.data() + first * bits, out,
                               std::minus<>());
  }
  return decoder.decode(given_.data(), most_iterations);
}

void Feedback::feed_back(Detection& detection, bool sets_means) {
  const Constellation& points = abilities_.constellation;
  const int bits = points.bits, axes = points.axes;
  const float step = (points.levels[1] - points.levels[0]) / 2;
  decoder.write_posterior(posterior_.data());
  if (abilities_.takes_prior) detection.prior.resize(detection.llr.size());
  const float *llr = posterior_.data(), *given = given_.data();
  for (const auto [first, count] : runs_) {
    if (abilities_.takes_prior)
      std::transform(llr, llr + count * bits, given, detection.prior.data() + first * bits,
                     std::minus<>());
    llr += count * bits, given += count * bits;
  }
  if (!sets_means) return;
  for (float& each : posterior_) each = polarity(each);
  const float* signs = posterior_.data();
  float variances = 0;
  for (const auto [first, count] : runs_) {
    for (int cell = first; cell < first + count; ++cell, signs += bits) {
      // The first bit of an axis is its sign, and each later one folds the rest; see
      // _signal/qam.py.
      float means[2] = {};
      for (int axis = 0; axis < axes; ++axis) {
        float size = 1, square = 1, middle = 2;
        for (int bit = bits - axes + axis; bit >= axes; bit -= axes, middle *= 2) {
          const float folded = signs[bit] * size;
          square += middle * (middle - 2 * folded);
          size = middle - folded;
        }
        const float mean = signs[axis] * size;
        means[axis] = mean * step;
        variances += (square - mean * mean) * step * step;
      }
      detection.means[cell] = {means[0], means[1]};
    }
  }
  const float nodes = static_cast<float>(posterior_.size() / bits * axes);
  detection.insight.share = variances / nodes / detection.insight.variance;
}

}  // namespace otfs::radio
