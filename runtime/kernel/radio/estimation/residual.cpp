#include "radio/estimation/residual.h"

namespace otfs::radio {
namespace {

constexpr float kLeastNoise = 2e-6f, kLoud = 3;
// The share of what is fitted that rests on the cleanest samples.
constexpr float kCleanFreedom = 0.85f;
// A sudden fall would let the taps fit what the others have yet to explain.
constexpr float kFastestFall = 6;
constexpr float kFaultThreshold = 4;  // in variances of the measurement

}  // namespace

Residual::Residual(const Layout& layout)
    : heard(layout.length, layout.margin()),
      carrier(heard),
      sent(heard),
      error(heard),
      unknown(layout.unknown_wave),
      weight(heard.re),
      layout_(layout),
      first_(-layout.reach),
      end_(layout.length + layout.reach),
      interference_(heard.re),
      kept_(layout.length, layout.margin(), layout.heard.empty()),
      mirror_(heard) {
  std::copy(layout.heard.begin(), layout.heard.end(), kept_.data());
}

void Residual::reset(float noise_guess) {
  sent = layout_.known_wave, unknown = layout_.unknown_wave, error = heard;
  noise = std::max(noise_guess, kLeastNoise), step_factor = 1, step_place = 0;
}

void Residual::believe(Planes samples, float variance) {
  for (int u = layout_.preamble; u < layout_.length; ++u) {
    const int source = layout_.sources[u];
    if (source < 0) continue;
    put(sent, u, layout_.known[u] + get(samples, source));
    unknown[u] = layout_.unknown[u] * variance;
  }
  error = heard;
}

void Residual::expect(int lag, float power) {
  layout_.vectors.add_scaled(unknown.data() + first_ - lag, power, end_ - first_,
                             interference_.data() + first_);
}

void Residual::end_weights() {
  float* __restrict out = weight.data();
  const float *kept = kept_.data(), *interference = interference_.data(), floor = noise;
  for (int t = first_, end = end_; t < end; ++t) out[t] = kept[t] / (floor + interference[t]);
}

bool Residual::allow_for_loud_data(int lag) {
  bool is_loud = false;
  for (const auto [first, count] : layout_.all_cells.spans) {
    if (first < layout_.preamble) continue;
    const float* interference = interference_.data() + first + lag;
    const float expected = total(0, count, [&](int i) { return noise + interference[i]; });
    const float ratio = energy(Planes(error) + (first + lag), count) / expected;
    if (!(ratio > kLoud)) continue;
    for (int u = first; u < first + count; ++u) unknown[u] *= std::min(ratio, 100.0f);
    is_loud = true;
  }
  return is_loud;
}

void Residual::estimate_noise(float freedom) {
  const float* const w = weight.data();
  const Planes e = error;
  const float *interference = interference_.data(), old = noise;
  const auto clean = [=](int t) { return (old * w[t]) * (old * w[t]); };
  const float count = total(first_, end_, clean);
  const float squares = total(first_, end_, [=](int t) { return clean(t) * clean(t); });
  const float excess =
      total(first_, end_, [=](int t) { return clean(t) * (power(get(e, t)) - interference[t]); });
  const float left = std::max(count - kCleanFreedom * freedom * squares / count, 0.25f * count);
  const float lowest = std::max({old / kFastestFall, kLeastNoise, least_noise}),
              measured = excess / left;
  noise = measured > lowest ? std::min(measured, 10.0f) : lowest;
}

void Residual::remove(Fault& fault, const Wave& signal, float extra_precision) {
  const Span all{first_, end_ - first_};
  float re, im, precision;
  layout_.vectors.correlate(&all, 1, signal, error, weight.data(), {&re, &im}, &precision);
  fault.precision = precision + extra_precision;
  fault.measured = fault.removed + Cx(re, im) / fault.precision;
  const float clarity = fault.precision * power(fault.measured);
  const Cx wanted =
      clarity > kFaultThreshold ? fault.measured * (1 - kFaultThreshold / clarity) : 0;
  const Cx change = wanted - fault.removed;
  if (change == 0.0f) return;
  fault.removed = wanted;
  for (const Planes target : {Planes(heard) + first_, Planes(error) + first_}) {
    const Planes from = Planes(signal) + first_;
    const auto add = layout_.vectors.add_scaled;
    add(from.re, -change.real(), all.count, target.re);
    add(from.im, change.imag(), all.count, target.re);
    add(from.re, -change.imag(), all.count, target.im);
    add(from.im, -change.real(), all.count, target.im);
  }
}

void Residual::remove_faults() {
  remove(dc, carrier, 1);
  const Planes c = carrier, r = heard;
  float* __restrict re = mirror_.re.data(), * __restrict im = mirror_.im.data();
  for (int t = first_, end = end_; t < end; ++t) {
    const Cx value = std::conj(get(r, t)) * get(c, t) * get(c, t);
    re[t] = value.real(), im[t] = value.imag();
  }
  // Removing the image also changes the samples' density, which adds a unit for each sample.
  remove(image, mirror_, static_cast<float>(end_ - first_));
}

void Residual::scale(int first, int end, float factor) {
  for (int t = first; t < end; ++t) {
    const Cx change = heard[t] * (factor - 1);
    put(heard, t, heard[t] + change), put(error, t, error[t] + change);
  }
}

void Residual::set_step(int place, float factor) {
  if (step_factor != 1) scale(step_place, end_, 1 / step_factor);
  scale(place, end_, factor);
  step_place = place, step_factor = factor;
}

int Residual::locate_step(int first, int end) const {
  // What it costs to leave the samples before each place as they came.
  float cost = 0, least = 0;
  int best = first = std::max(first, first_);
  const float density = 2 * std::log(step_factor);
  for (int t = first; t < std::min(end, end_); ++t) {
    const Cx expected = heard[t] - error[t];
    const Cx plain = t < step_place ? heard[t] : heard[t] / step_factor;
    cost += weight[t] * (power(plain - expected) - power(plain * step_factor - expected)) + density;
    if (cost < least) least = cost, best = t + 1;
  }
  return best;
}

float Residual::evidence() const {
  float nats = 0;
  for (int t = first_; t < end_; ++t) {
    const float density = t < step_place ? 1 : step_factor * step_factor;
    if (weight[t] > 0)
      nats +=
          std::log(weight[t] * density) - weight[t] * power(error[t]) + power(heard[t]) / density;
  }
  return nats;
}

}  // namespace otfs::radio
