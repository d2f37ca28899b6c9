#include "radio/sync/front_end.h"

#include "radio/sync/gaps.h"
#include "radio/sync/impulses.h"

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
// A recording with this many times the power of the signal's band holds some other signal.
constexpr float kForeignPower = 3;
// Symbols between measurements of that band. A prime seldom keeps step with the slots' pilots.
constexpr int kProbeStep = 7;
constexpr int kMostImpulses = 200;  // one in so many samples. Any more are a loud stretch.
constexpr int kErasureReach = 6;    // symbols over which the receive filter spreads a gap
constexpr float kUnfilled = 0.1f;   // of a blanked sample's power, that fill_gaps does not restore
constexpr float kFilterSkirt = 0.3f;  // its amplitude at one symbol from the gap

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

float FrontEnd::band_power(Cx mean) {
  const int apron = sampling_.length / 2 + 1;
  const double step = kProbeStep * sampling_.step;
  const int count = static_cast<int>((count_ - 2 * apron) / step);
  if (count < 1) return INFINITY;
  const Planes probes = turned_;
  vectors_.filter(samples_, sampling_.filter(), apron, step, count, probes);
  return total(0, count, [=](int i) { return power(get(probes, i) - mean); }) /
         static_cast<float>(count);
}

void FrontEnd::remove_impulses(float mean_power) {
  const Planes samples = samples_;
  ImpulseRule rule{mean_power, peak_ratio_};
  const auto is_loud = [=](int i) { return rule.is_loud(get(samples, i)); };
  blanked_.clear();
  const float loud = total(vectors_, 0, count_, [=](int i) { return is_loud(i) ? 1.0f : 0.0f; });
  if (loud == 0 || loud * kMostImpulses > static_cast<float>(count_)) return;
  // A strong impulse raises the mean, and would hide a weaker one.
  rule.level = total(0, count_, [=](int i) { return is_loud(i) ? 0 : power(get(samples, i)); }) /
               static_cast<float>(count_);
  blank_impulses(samples, count_, sampling_.step, rule, [&](int i) { blanked_.push_back(i); });
  if (sampling_.is_filtered()) fill_gaps(samples, count_, blanked_);
}

bool FrontEnd::mark_erasures(double start, int first, int end, const Reals& erased) const {
  if (blanked_.empty()) return false;
  std::fill(erased.data() + first, erased.data() + end, 0.0f);
  const int reach = sampling_.is_filtered() ? kErasureReach : 0;
  for (const int sample : blanked_) {
    const double place = (sample - start) / sampling_.step;
    const int near = static_cast<int>(std::lround(place));
    for (int t = std::max(near - reach, first); t < std::min(near + reach + 1, end); ++t) {
      const float size =
          kFilterSkirt / std::max(static_cast<float>(std::abs(t - place)), kFilterSkirt);
      erased[t] = std::max(erased[t], size * size * (reach ? kUnfilled : 1));
    }
  }
  return true;
}

bool FrontEnd::load(Planes samples, int count, Cx& dc, Cx image) {
  samples_ = samples;
  count_ = count;
  if (count > room_ && sampling_.is_filtered()) turned_ = Wave(room_ = count);
  const float share = 1 / static_cast<float>(count);
  const Cx mean(usual_mean(samples.re, count), usual_mean(samples.im, count));
  const float variance =
      share * total(vectors_, 0, count, [=](int i) { return power(get(samples, i) - mean); });
  if (!(variance > 1e-34f && variance < 1e34f)) return false;
  const float band = sampling_.is_filtered() ? band_power(mean) : variance;
  const float wanted =
      variance > kForeignPower * band ? std::max(band, 1e-8f * variance) : variance;
  if (power(mean - dc) > kClearDc * variance) dc = mean;
  const float scale = scale_ = 1 / std::sqrt(wanted);
  const Cx offset = dc;
  each(vectors_, 0, count, [=](int i) {
    const Cx centred = (get(samples, i) - offset) * scale;
    put(samples, i, centred - image * std::conj(centred));
  });
  remove_impulses(variance / wanted);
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
