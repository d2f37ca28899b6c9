#include "radio/demodulator.h"

#include "host/error.h"

namespace otfs::radio {
namespace {

// A pass costs about a detection. It must promise to mend this share of its frame's errors, and
// this share of a usual frame's. The latter count is held between two bounds, for kUsualBits.
constexpr float kLeastShare = 0.05f;
constexpr float kUsualShare = 0.5f;
constexpr float kLeastBits = 0.03f;
constexpr float kMostBits = 1.5f;
constexpr float kUsualBits = 4096;
constexpr float kLeastSlope = 0.2f;  // of ln BER against ln noise, which flattens near guessing
constexpr float kPoorFit = 1.5f;     // a misfit that earns a first pass in any case

// Noise as a share of the frame's power. The first (−35 dB) harms no constellation, and rounding
// can leave that much on data and none in guards. The second bounds what a misfit may add.
constexpr float kHarmless = 3e-4f;
constexpr float kMostImpliedNoise = 0.1f;
constexpr float kMisfitShare = 0.7f;  // of a misfit, that is noise and not wrong decisions
constexpr float kMostShare = 0.9f;    // of the estimate in a mean, so errors grow tenfold at most

// Changes of the channel, over the noise. Above the first, the next detection is only a draft.
// Above the second it starts afresh, and does not resume at iteration kResume.
constexpr float kMoving = 0.5f;
constexpr float kRestart = 5;
constexpr int kResume = 2;
// A resumed detection takes its earlier means to have twice their variance, and never none.
constexpr float kDoubt = 2;
constexpr float kLeastVariance = 1e-4f;

// A frame proves its format below this BER and misfit, if its symbols' second and fourth moments
// are the constellation's within this share. Those of any two modulations differ by more.
constexpr float kClearBer = 0.004f;
constexpr float kClearMisfit = 1.6f;
constexpr float kMomentError = 0.1f;

}  // namespace

Demodulator::Demodulator(const Tables& tables, Runner& detector)
    : estimator(tables),
      rows(tables),
      llr(tables.size * detector.model().axes * detector.model().axis_bits),
      means(tables.size),
      estimates(tables.size),
      tables_(tables),
      detector_(detector),
      grid_(tables.size),
      extrinsic_(tables.size),
      samples_(tables.size),
      received_(tables.size) {
  const Model& model = detector.model();
  if (model.family != Family::kVamp || model.antennas != 1 ||
      model.delay_bins != tables.delay_bins || model.doppler_bins != tables.doppler_bins)
    refuse("detector: must be vamp-gnn for one antenna, on the frame's grid");
}

void Demodulator::detect(bool is_draft) {
  rows.build(estimator);
  tables_.transform(rows.samples, false, grid_);
  for (int i = 0; i < tables_.size; ++i) received_[i] = grid_[i];
  FrameIo io{};
  io.y = pairs(received_.data());
  io.noise_var = rows.noise;
  io.mask = tables_.mask.data();
  io.llr = llr.data();
  io.symbols = reinterpret_cast<float*>(means.data());
  io.tap_count = static_cast<int>(rows.delays.size());
  io.slot_wrap = tables_.slot_wrap;
  io.taps = rows.taps.data();
  io.tap_delays = rows.delays.data();
  io.insight = &insight;
  insight.is_draft = is_draft;
  insight.re = estimates.re.data();
  insight.im = estimates.im.data();
  detector_.run(io);
}

// The posterior means lean towards the noise and the channel that made them. The extrinsic means,
// which leave the linear estimate's share out, do not.
float Demodulator::learn() {
  const float share = std::clamp(insight.share, 0.0f, kMostShare);
  const float scale = 1 / (1 - share);
  const int axes = detector_.model().axes;
  for (int i = 0; i < tables_.size; ++i) {
    const Cx mean = (means[i] - share * estimates[i]) * (scale * tables_.mask[i]);
    put(extrinsic_, i, axes == 2 ? mean : mean.real());
  }
  tables_.transform(extrinsic_, true, samples_);
  variance_ = insight.variance * share * scale;
  const float variance = static_cast<float>(axes) * variance_;
  return estimator.learn(samples_, std::min(variance, 1.0f));
}

bool Demodulator::shows_constellation() const {
  const Model& model = detector_.model();
  const auto moments = [&](int count, auto weight, auto square) {
    const float sum = total(0, count, weight);
    return std::pair(
        total(0, count, [&](int i) { return weight(i) * square(i); }) / sum,
        total(0, count, [&](int i) { return weight(i) * square(i) * square(i); }) / sum);
  };
  const auto [second, fourth] = moments(
      model.level_count, [](int) { return 1.0f; },
      [&](int i) { return model.levels[i] * model.levels[i]; });
  const auto [seen_second, seen_fourth] = moments(
      tables_.size, [&](int i) { return tables_.mask[i]; },
      [&](int i) { return means[i].real() * means[i].real(); });
  return std::abs(seen_second / second - 1) < kMomentError &&
         std::abs(seen_fourth / fourth * (second / seen_second) * (second / seen_second) - 1) <
             kMomentError;
}

void Demodulator::run(int passes, float usual_errors, int forced) {
  const float bits = static_cast<float>(llr.size()) / kUsualBits;
  const float least = std::clamp(kUsualShare * usual_errors, kLeastBits * bits, kMostBits * bits);
  // The share of the errors that go with so much of the noise. Rare errors fall fastest.
  const auto pays = [&](float saved) {
    const float rate = std::max(insight.errors / static_cast<float>(llr.size()), 1e-9f);
    const float slope = std::max(-std::log(4 * rate), kLeastSlope);
    const float share = 1 - std::exp(-slope * saved / rows.noise);
    return share > kLeastShare && share * insight.errors > least;
  };
  insight.first_iteration = 0;
  detect(passes > 0);
  const float first_noise = rows.noise;
  const bool has_step = estimator.residual.step_factor != 1;
  is_clear = insight.errors < kClearBer * static_cast<float>(llr.size()) &&
             insight.misfit < kClearMisfit && !has_step && shows_constellation();
  for (int taken = 0; taken < passes;) {
    const float unexplained = std::max(insight.misfit - 1, 0.0f) * rows.noise;
    const bool is_forced = taken < forced || (insight.is_hard && insight.is_draft) ||
                           (!taken && (has_step || insight.misfit > kPoorFit));
    if (!is_forced && !pays(rows.noise - estimator.residual.noise + unexplained)) break;
    // With no preamble and small guards, few samples are clean, and they can understate the noise.
    if (forced)
      estimator.residual.least_noise =
          std::min(kMisfitShare * insight.misfit * rows.noise, kMostImpliedNoise);
    const float change = learn();
    if (estimator.taps().empty() || !(is_forced || pays(change))) break;
    float strength = 0;
    for (const Tap* tap : estimator.taps()) strength += tap->fit.power;
    insight.first_iteration =
        change < kRestart * rows.noise ? std::min(kResume, detector_.model().iterations - 1) : 0;
    insight.variance = kDoubt * variance_ + change / strength + kLeastVariance;
    estimates = extrinsic_;
    // A channel that still moves much is not worth the detector's best.
    detect(++taken < passes && change > kMoving * rows.noise);
  }
  misfit = insight.misfit * rows.noise / std::max(std::min(first_noise, rows.noise), kHarmless);
}

}  // namespace otfs::radio
