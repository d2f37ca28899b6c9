#include "radio/sync/front_end.h"

namespace otfs::radio {
namespace {

// The median of the means of some stretches. A payload of constant bits is one loud slot.
float usual_mean(const float* values, int count) {
  constexpr int kStretches = 7;
  const int width = count / kStretches;
  float sums[kStretches];
  for (int k = 0; k < kStretches; ++k)
    sums[k] = total(k * width, (k + 1) * width, [=](int i) { return values[i]; });
  std::nth_element(sums, sums + kStretches / 2, sums + kStretches);
  return sums[kStretches / 2] / static_cast<float>(width);
}

constexpr float kClearDc = 0.05f;  // of the variance, far above what a frame's own mean has
constexpr int kLeastSamples = 64;  // that show a DC offset

}  // namespace

void continue_dc(Planes samples, int count, int first, int end) {
  if (end - first == count || end - first < kLeastSamples) return;
  const Cx mean(usual_mean(samples.re + first, end - first),
                usual_mean(samples.im + first, end - first));
  const float scatter = total(first, end, [=](int i) { return power(get(samples, i) - mean); });
  if (!(power(mean) * static_cast<float>(end - first) > kClearDc * scatter)) return;
  for (int i = 0; i < first; ++i) put(samples, i, mean);
  for (int i = end; i < count; ++i) put(samples, i, mean);
}

bool FrontEnd::load(Planes samples, int count, Cx& dc, Cx image) {
  samples_ = samples;
  count_ = count;
  if (count > room_ && sampling_.is_filtered()) turned_ = Wave(room_ = count);
  const float share = 1 / static_cast<float>(count);
  const Cx mean(usual_mean(samples.re, count), usual_mean(samples.im, count));
  const float variance =
      share * total(0, count, [=](int i) { return power(get(samples, i) - mean); });
  if (!(variance > 1e-34f && variance < 1e34f)) return false;
  if (power(mean - dc) > kClearDc * variance) dc = mean;
  const float scale = scale_ = 1 / std::sqrt(variance);
  const Cx offset = dc;
  float* __restrict re = samples.re;
  float* __restrict im = samples.im;
  for (int i = 0; i < count; ++i) {
    const Cx centred = (Cx(re[i], im[i]) - offset) * scale;
    const Cx value = centred - image * std::conj(centred);
    re[i] = value.real();
    im[i] = value.imag();
  }
  return true;
}

void FrontEnd::cut(double start, float turns, int first, int end, Planes out) {
  if (!sampling_.is_filtered())
    return vectors_.rotate(samples_ + (static_cast<int>(start) + first), -1.0 * turns * first,
                           -turns, end - first, out + first);
  const double step = sampling_.step;
  const double each = turns / step;
  const int from = static_cast<int>(start + first * step) - sampling_.length / 2;
  const int to = static_cast<int>(start + end * step) + sampling_.length / 2 + 1;
  vectors_.rotate(samples_ + from, each * (start - from), -each, to - from, Planes(turned_) + from);
  vectors_.filter(turned_, sampling_.filter(), start + first * step, step, end - first,
                  out + first);
}

}  // namespace otfs::radio
