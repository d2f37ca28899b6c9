#include "radio/detection/inference.h"

namespace otfs::radio {
namespace {

// |H(t, f)|² on a Fibonacci lattice stands in for the eigenvalues of HᴴH.
constexpr int kPoints = 233;
constexpr int kLatticeStep = 144;
constexpr int kBisections = 12;          // of ln v over the range below, which leaves 0.5%
constexpr float kLeastVariance = 1e-8f;  // on one axis: far below the noise of any radio
constexpr float kLeastDistance = 0.1f;   // of v: in a useless frame, p comes out as large as v
// Of the extrinsic means' variance: how much their step may move the received samples. From 0.2 to
// 0.3 gave the fewest errors on EVA and ETU at 20 to 30 dB. From 0.4 up, faded frames diverge.
constexpr float kStepPower = 0.25f;
// vamp-gnn stretches LLRs from kStretchedLlr up by about this share, which is right for an exact
// channel. With an estimated one, a sure bit fails more often, so its errors are counted without.
constexpr float kStretch = 0.4f;
constexpr float kStretchedLlr = 8;
constexpr float kSureLlr = 22;        // a bit this sure adds nothing to a sum over a frame
constexpr float kLeastNoise = 1e-5f;  // of the channel's power, as in the detectors

// Calls visit(row, source, count) for the runs of rows that take their samples `delay` earlier.
template <class Visit>
void each_shift(const Tables& tables, int delay, Visit visit) {
  for (int block = 0; block < tables.size; block += tables.period) {
    visit(block, block + tables.period - delay, delay);
    visit(block + delay, block, tables.period - delay);
  }
}

// out += sign · a · b, with `a` conjugated if `imaginary_sign` is −1.
void multiply_add(Planes a, float imaginary_sign, Planes b, float sign, int count, Planes out) {
  float* __restrict re = out.re;
  float* __restrict im = out.im;
  for (int i = 0; i < count; ++i) {
    const Cx product = Cx(a.re[i], imaginary_sign * a.im[i]) * get(b, i);
    re[i] += sign * product.real();
    im[i] += sign * product.imag();
  }
}

}  // namespace

InsightInference::InsightInference(const Tables& tables, const Constellation& constellation)
    : tables_(tables),
      constellation_(constellation),
      nodes_(std::max(total(0, tables.size, [&](int i) { return tables.mask[i]; }), 1.0f) *
             static_cast<float>(constellation.axes)),
      grid_(tables.size),
      sent_(tables.size),
      residual_(tables.size),
      spectrum_(kPoints) {
  for (int k = 0; k < kPoints; ++k) twiddles_.push_back(turned(-1.0 * k / kPoints));
}

void InsightInference::add_channel(const Rows& rows, float sign) {
  tables_.transform(grid_, true, sent_);
  for (std::size_t d = 0; d < rows.delays.size(); ++d) {
    each_shift(tables_, rows.delays[d], [&](int row, int source, int count) {
      multiply_add(rows.tap(d) + row, 1, Planes(sent_) + source, sign, count,
                   Planes(residual_) + row);
    });
  }
}

float InsightInference::match_residual(const Detection& frame) {
  const Rows& rows = frame.rows;
  for (int i = 0; i < tables_.size; ++i) put(grid_, i, frame.means[i]);
  residual_ = rows.samples;
  add_channel(rows, -1);
  sent_.clear();
  for (std::size_t d = 0; d < rows.delays.size(); ++d) {
    each_shift(tables_, rows.delays[d], [&](int row, int source, int count) {
      multiply_add(rows.tap(d) + row, -1, Planes(residual_) + row, 1, count,
                   Planes(sent_) + source);
    });
  }
  tables_.transform(sent_, false, grid_);
  return energy(residual_, tables_.size) * tables_.bin;
}

void InsightInference::sample_spectrum(const Rows& rows) {
  for (int k = 0; k < kPoints; ++k) {
    const int row = static_cast<int>((k + 0.5) * tables_.size / kPoints);
    const int frequency = k * kLatticeStep % kPoints;
    Cx response = 0;
    for (std::size_t d = 0; d < rows.delays.size(); ++d)
      response += get(rows.tap(d), row) * twiddles_[frequency * rows.delays[d] % kPoints];
    spectrum_[k] = power(response);
  }
}

// Finds the prior variance that leaves `posterior`, and returns the extrinsic variance for it.
float InsightInference::estimate_variance(float posterior, float noise) const {
  const auto mean = [&](auto term) {
    return total(0, kPoints, [&](int k) { return term(spectrum_[k]); }) / kPoints;
  };
  const auto left = [&](float prior) {
    return mean([=](float gain) { return prior * noise / (gain * prior + noise); });
  };
  float low = kLeastVariance;
  float high = 1 / static_cast<float>(constellation_.axes);
  for (int step = 0; step < kBisections; ++step) {
    const float middle = std::sqrt(low * high);
    (left(middle) < posterior ? low : high) = middle;
  }
  const float passed = mean([=](float gain) { return gain * high / (gain * high + noise); });
  return left(high) / std::max(passed, 1e-20f);
}

void InsightInference::complete(Detection& frame) {
  // A bit in doubt stands for two neighbouring levels, since the labels are a Gray code.
  float errors = 0;
  float doubt = 0;
  for (int i = 0; i < tables_.size; ++i) {
    if (tables_.mask[i] == 0) continue;
    for (int bit = 0; bit < constellation_.bits; ++bit) {
      const float sureness = std::abs(frame.llr[i * constellation_.bits + bit]);
      if (sureness > kSureLlr) continue;
      const float wrong = 1 / (1 + std::exp(sureness));
      const float stretch = 1 + kStretch * std::min(sureness / kStretchedLlr, 1.0f);
      errors += 1 / (1 + std::exp(sureness / stretch));
      doubt += wrong * (1 - wrong);
    }
  }
  const float spacing = constellation_.levels[1] - constellation_.levels[0];
  const float posterior = spacing * spacing * doubt / nodes_;

  sample_spectrum(frame.rows);
  strength_ = total(0, kPoints, [&](int k) { return spectrum_[k]; }) / kPoints;
  const float noise = std::max(frame.rows.noise, kLeastNoise * strength_);
  Insight& insight = frame.insight;
  insight.errors = errors;
  insight.misfit = match_residual(frame) / noise;
  insight.variance = estimate_variance(posterior, noise / 2);
  insight.share = posterior / insight.variance;
  insight.is_hard = false;
  // In a deep fade the detector stops short of convergence, and v / σ² would magnify what it left.
  // Whatever it did, the estimate lies v − p from the means on average.
  const bool is_real = constellation_.axes == 1;
  const float pull = total(0, tables_.size, [&](int i) {
    return tables_.mask[i] * (is_real ? grid_.re[i] * grid_.re[i] : power(grid_[i]));
  });
  const float distance = std::max(insight.variance - posterior, kLeastDistance * insight.variance);
  const float gain =
      std::min(insight.variance / (noise / 2), std::sqrt(distance * nodes_ / (pull + 1e-30f)));
  for (int i = 0; i < tables_.size; ++i) put(frame.estimates, i, frame.means[i] + gain * grid_[i]);
}

float InsightInference::safe_share(const Detection& frame, float share) {
  for (int i = 0; i < tables_.size; ++i) {
    const Cx step = (frame.estimates[i] - frame.means[i]) * tables_.mask[i];
    put(grid_, i, constellation_.axes == 2 ? step : step.real());
  }
  residual_.clear();
  add_channel(frame.rows, 1);
  const float length = share / (1 - share);
  const float allowed = kStepPower * length * frame.insight.variance * nodes_ * strength_;
  const float safe =
      std::min(length, std::sqrt(allowed / (energy(residual_, tables_.size) + 1e-30f)));
  return safe / (1 + safe);
}

}  // namespace otfs::radio
