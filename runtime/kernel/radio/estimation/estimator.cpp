#include "radio/estimation/estimator.h"

#include "radio/estimation/gain_step.h"

namespace otfs::radio {
namespace {

// Nats that a tap must gain, beside another or alone.
constexpr float kNeighbourCost = 1;
constexpr float kLoneCost = 5;
// Nats for leaving the band of earlier frames: for each step in spread, and for another centre.
constexpr float kSpreadCost = 1;
constexpr float kCentreCost = 4;
constexpr int kLeaders = 2;  // the strongest taps, which choose the band and show a step in gain
// Nats for each value fitted, by which a last sweep may move the taps.
constexpr float kSettled = 2;
constexpr int kMostSweeps = 12, kStepSweep = 4, kMostDataSweeps = 3;
constexpr float kCrossTalk = 0.2f;  // as noise, while no tap is fitted yet
constexpr float kStrain = 2;        // in deviations
constexpr float kStepCost = 14;
constexpr float kLeastStep = 0.03f, kLargestStep = 20;

}  // namespace

Estimator::Estimator(const Layout& layout)
    : residual(layout),
      layout_(layout),
      smooth_(layout),
      tones_(layout),
      fresh_(layout.all_cells.count) {
  const int count = layout.all_cells.count;
  for (int lag = -layout.reach; lag <= layout.reach; ++lag)
    all_.push_back({lag, Series(count), {}, Wave(count), 0});
}

void Estimator::use(const Cells& cells) {
  cells_ = &cells;
  for (Tap& tap : all_) {
    tap.series.precisions.fill(0);
    layout_.vectors.trace(tap.fit.curve, cells.at(tap.fit.spread), cells.count, tap.values);
  }
}

void Estimator::add_echo(const Tap& tap, const Curve& curve, int spread, float sign) {
  layout_.add_echo(*cells_, curve, spread, sign, residual.sent, Planes(residual.error) + tap.lag,
                   fresh_);
}

void Estimator::observe(Tap& tap) {
  Series& series = tap.series;
  const int count = cells_->count;
  float* __restrict re = series.values.re.data(), * __restrict im = series.values.im.data();
  const float* precisions = series.precisions.data();
  layout_.vectors.correlate(cells_->spans.data(), count, residual.sent,
                            Planes(residual.error) + tap.lag, residual.weight.data() + tap.lag,
                            {re, im}, series.precisions.data());
  const Planes values = tap.values;
  for (int k = 0; k < count; ++k) {
    const float variance = 1 / (precisions[k] + 1e-10f);
    re[k] = values.re[k] + re[k] * variance, im[k] = values.im[k] + im[k] * variance;
  }
  series.precision = total(0, count, [=](int k) { return precisions[k]; });
  series.energy = total(0, count, [=](int k) { return precisions[k] * power({re[k], im[k]}); });
}

void Estimator::rank() {
  found_.clear();
  for (Tap& tap : all_) {
    if (tap.fit.power > 0) found_.push_back(&tap);
  }
  std::sort(found_.begin(), found_.end(), [](const Tap* a, const Tap* b) {
    return a->fit.power != b->fit.power ? a->fit.power > b->fit.power : a < b;
  });
}

void Estimator::weigh() {
  residual.begin_weights();
  for (const Tap* tap : found_) residual.expect(tap->lag, tap->fit.power + tap->fit.error);
  residual.end_weights();
}

// With nothing fitted yet, the whole signal counts as noise.
void Estimator::guess_powers() {
  residual.reset(1), found_.clear(), weigh();
  const float count = static_cast<float>(cells_->count);
  Tap* strongest = all_.data();
  for (Tap& tap : all_) {
    observe(tap);
    const float excess = tap.series.energy - count;
    if (excess > 2 * std::sqrt(count)) tap.fit.power = excess / tap.series.precision;
    if (tap.series.energy > strongest->series.energy) strongest = &tap;
  }
  strongest->fit.power = std::max(strongest->fit.power, 1e-3f);
  rank();
  if (!hints_.has_band) residual.noise = kCrossTalk, weigh(), choose_band(true);
  residual.noise = hints_.noise, weigh();
}

int Estimator::leaders() const {
  int count = 0;
  while (count < std::min(kLeaders, static_cast<int>(found_.size())) &&
         found_[count]->fit.power > 0.03f * found_[0]->fit.power)
    ++count;
  return count;
}

float Estimator::spectral_centre() {
  std::vector<float> sum(layout_.tone_count);
  for (int i = 0, count = leaders(); i < count; ++i) {
    const Series& series = found_[i]->series;
    if (!(series.precision > 0)) continue;
    const Reals& energies = tones_.spectrum(*cells_, series, series.values);
    for (int f = 0; f < layout_.tone_count; ++f) sum[f] += energies[f] / series.precision;
  }
  // Pilots repeat their spectrum every N bins, so take a mean around that circle.
  const double lap = 1.0 / layout_.delay_bins;
  const int half = layout_.tone_count / 4, middle = layout_.tone_count / 2;
  const float floor = 0.1f * *std::max_element(sum.begin(), sum.end());
  Cx mean = 0;
  for (int f = middle - half; f <= middle + half; ++f) {
    if (sum[f] > floor) mean += (sum[f] - floor) * turned(layout_.tone_turns(f) / lap);
  }
  return static_cast<float>(std::arg(mean) / kTurn * lap);
}

void Estimator::choose_band(bool is_first) {
  const int count = leaders(), spreads = static_cast<int>(layout_.spreads.size());
  for (int i = 0; i < count; ++i) observe(*found_[i]);
  float least = INFINITY;
  const auto attempt = [&](Band band) {
    if (band.spread < 0 || band.spread >= spreads) return false;
    float cost = 0;
    if (hints_.has_band)
      cost = band.centre != 0
                 ? kCentreCost
                 : kSpreadCost * std::abs(static_cast<float>(band.spread) - hints_.spread);
    smooth_.aim(*cells_, band);
    for (int i = 0; i < count; ++i)
      cost += smooth_.fit(found_[i]->series, found_[i]->fit.power).cost;
    if (!(cost < least)) return false;
    return least = cost, band_ = band, true;
  };
  const auto climb = [&] {
    const int from = band_.spread;
    while (attempt({band_.centre, band_.spread + 1})) continue;
    while (band_.spread <= from && attempt({band_.centre, band_.spread - 1})) continue;
  };
  if (is_first && !hints_.has_band) band_ = {spectral_centre(), spreads / 2};
  attempt(band_), climb();
  if (is_first) return;
  if (hints_.has_band && band_.centre != 0) attempt({0, band_.spread});
  if (attempt({spectral_centre(), std::max(band_.spread - 1, 0)}) || band_.centre != 0) {
    const float step = 0.3f * layout_.spreads[band_.spread].turns;
    attempt({band_.centre + step, band_.spread}) || attempt({band_.centre - step, band_.spread});
    climb();
  }
}

bool Estimator::has_neighbour(const Tap& tap) const {
  return (&tap != &all_.front() && (&tap - 1)->fit.power > 0) ||
         (&tap != &all_.back() && (&tap + 1)->fit.power > 0);
}

Fit Estimator::best_fit(Tap& tap, bool tries_tones) {
  const Series& series = tap.series;
  const Fit& old = tap.fit;
  Fit fit = smooth_.fit(series, old.curve.terms ? old.prior : old.power);
  const float odds = std::log((1.05f - hints_.tone_share) / (0.05f + hints_.tone_share));
  const float entry = has_neighbour(tap) ? kNeighbourCost : kLoneCost;
  const float count = static_cast<float>(cells_->count);
  // The second case is a Doppler outside the band.
  const bool is_strained = fit.cost - fit.occam > 2 * count + 6 * std::sqrt(count);
  tap.verdict = 0;
  if (tries_tones && (is_strained || old.curve.tone_count ||
                      (hints_.tries_tones && series.energy > 0.5f * count + 5))) {
    const float rival = std::min(fit.cost + std::max(-odds, 0.0f) + entry, series.energy);
    const Fit tones = tones_.fit(*cells_, series, old.curve, band_.centre, rival);
    const bool wins = tones.exists() && tones.cost + std::max(odds, 0.0f) + 1 < rival;
    if (series.energy > count + 50) tap.verdict = tones.exists() && tones.cost < fit.cost ? 1 : -1;
    if (wins) return tones;
  }
  return fit.cost + entry + std::max(-odds, 0.0f) < series.energy ? fit : Fit{};
}

void Estimator::visit(Tap& tap, bool tries_tones) {
  observe(tap);
  const Fit fit = best_fit(tap, tries_tones);
  Fit& old = tap.fit;
  if (!fit.exists() && !old.exists()) return void(old = {});
  if (old.curve.terms && fit.curve.terms && old.spread == fit.spread &&
      old.curve.centre == fit.curve.centre) {
    Curve& change = old.curve;
    for (; change.terms < fit.curve.terms; ++change.terms)
      change.re[change.terms] = change.im[change.terms] = 0;
    for (int q = 0; q < fit.curve.terms; ++q)
      change.re[q] -= fit.curve.re[q], change.im[q] -= fit.curve.im[q];
    add_echo(tap, change, fit.spread, 1);
  } else {
    add_echo(tap, old.curve, old.spread, 1), add_echo(tap, fit.curve, fit.spread, -1);
  }
  old = fit;
  const int count = cells_->count;
  layout_.vectors.trace(fit.curve, cells_->at(fit.spread), count, fresh_);
  const Planes now = fresh_, before = tap.values;
  const float* precisions = tap.series.precisions.data();
  const auto moved = [=](int k) { return power(get(now, k) - get(before, k)); };
  surprise_ += total(0, count, [=](int k) { return precisions[k] * moved(k); });
  change_ += total(0, count, moved) / static_cast<float>(count);
  std::swap(fresh_, tap.values);
}

// One sweep over the taps. Returns whether another would change little.
bool Estimator::settle(bool tries_tones, bool looks_afar) {
  smooth_.aim(*cells_, band_), surprise_ = 0;
  order_.clear();
  for (Tap& tap : all_) {
    if (!(tap.fit.power > 0) && (looks_afar || has_neighbour(tap))) order_.push_back(&tap);
  }
  for (Tap* tap : found_) visit(*tap, tries_tones);
  if (looks_afar && !found_.empty() && residual.allow_for_loud_data(found_[0]->lag)) weigh();
  // Before new taps are tried, since those could pass a DC offset off as echoes.
  if (hints_.has_faults) residual.remove_faults();
  for (Tap* tap : order_) visit(*tap, tries_tones);
  rank();
  float freedom = 0;
  for (const Tap* tap : found_) freedom += tap->fit.freedom;
  weigh();
  const float before = residual.noise;
  residual.estimate_noise(freedom), residual.end_weights();
  const float ratio = std::max(before / residual.noise, residual.noise / before);
  if (residual.noise > 1.5f * before) residual.estimate_noise(freedom), residual.end_weights();
  return ratio < 1.5f && surprise_ < kSettled * (freedom + 10);
}

// Whether the strong taps are hard to fit, as with too narrow a band or a step in gain.
bool Estimator::is_strained() const {
  const int count = leaders();
  float misfit = 0, expected = 0;
  for (int i = 0; i < count; ++i) {
    const Fit& fit = found_[i]->fit;
    if (fit.curve.tone_count > 1) return true;
    misfit += fit.cost - fit.occam, expected += static_cast<float>(cells_->count) - fit.freedom;
  }
  return misfit > expected + kStrain * std::sqrt(expected);
}

// Takes out a step in gain, if that explains the strong taps better than they are explained now.
bool Estimator::find_step(float& unstepped) {
  const int count = leaders(), spreads = static_cast<int>(layout_.spreads.size());
  float least = -kStepCost;
  for (int i = 0; i < count; ++i) {
    Tap& tap = *found_[i];
    observe(tap);
    least += tap.fit.occam + total(0, cells_->count, [&](int k) {
               return tap.series.precisions[k] * power(tap.series.values[k] - tap.values[k]);
             });
  }
  // A step makes the band seem wider than it is.
  GainStep best;
  Band band = band_;
  const int usual = hints_.has_band ? static_cast<int>(hints_.spread + 0.5f) : 1;
  for (int spread = usual; spread < std::min(std::max(band_.spread, usual) + 1, spreads);
       spread += 2) {
    for (const Band trial : {Band{0, spread}, Band{band_.centre, spread}}) {
      const GainStep step =
          best_step(smooth_, *cells_, trial, found_.data(), count, 1, cells_->count);
      if (step.cost < least) least = step.cost, best = step, band = trial;
      if (band_.centre == 0) break;
    }
  }
  const float size = std::max(best.factor, 1 / best.factor);
  if (!(size > 1 + kLeastStep && size < kLargestStep)) return false;
  unstepped = evidence(), first_factor_ = best.factor;
  const Span &before = cells_->spans[best.cell - 1], &after = cells_->spans[best.cell];
  residual.set_step((before.first + before.count + after.first) / 2 + found_[0]->lag, best.factor);
  band_ = band;
  for (Tap* tap : found_) {
    if (!tap->fit.curve.tone_count) continue;
    add_echo(*tap, tap->fit.curve, 0, 1), tap->fit.curve = {}, tap->values.clear();
  }
  return true;
}

// Returns whether the step has changed much.
bool Estimator::refine_step() {
  const int count = leaders(), place = residual.step_place, reach = layout_.delay_bins;
  residual.set_step(residual.locate_step(place - reach, place + reach), residual.step_factor);
  for (int i = 0; i < count; ++i) observe(*found_[i]);
  int cell = 0;
  while (cell < cells_->count && cells_->spans[cell].first + cells_->spans[cell].count / 2 <
                                     residual.step_place - found_[0]->lag)
    ++cell;
  const float factor =
      best_step(smooth_, *cells_, band_, found_.data(), count, cell, cell + 1).factor;
  // Wrong decisions could drive it anywhere.
  if (cells_ == &layout_.all_cells && std::abs(factor - 1) > 0.1f) return false;
  residual.set_step(residual.step_place, std::clamp(residual.step_factor * factor,
                                                    first_factor_ / 2, first_factor_ * 2));
  return (factor - 1) * (factor - 1) > 0.1f * residual.noise;
}

// Returns the evidence just before a step was taken out, if one was.
float Estimator::converge(bool seeks_step) {
  band_ = {0, static_cast<int>(hints_.spread + 0.5f)};
  for (Tap& tap : all_) tap.fit = {};
  use(layout_.known_cells), guess_powers();
  // The noise at which the band was last chosen, and at which every lag was last tried.
  float judged = INFINITY, scanned = INFINITY, unstepped = -INFINITY;
  bool is_unusual = !hints_.has_band || hints_.checks_band;
  for (int sweep = 0; sweep < kMostSweeps; ++sweep) {
    const bool looks_afar = residual.noise < scanned / 3;
    if (looks_afar && (sweep || !hints_.tries_tones)) scanned = residual.noise;
    bool is_done = settle(sweep > 0, looks_afar) && sweep > 0 && 3 * residual.noise > scanned;
    if (found_.empty()) break;
    if (is_done && residual.noise > hints_.most_noise && !hints_.tries_tones) {
      hints_.tries_tones = is_unusual = true, is_done = false, scanned = INFINITY;
    }
    is_unusual = is_unusual || (sweep > 0 && is_strained());
    if (residual.step_factor != 1) {
      if (refine_step()) is_done = false, judged = INFINITY;
    } else if (seeks_step && is_unusual && (is_done || sweep == kStepSweep) &&
               find_step(unstepped)) {
      judged = INFINITY;
      continue;
    }
    if (is_unusual && residual.noise < judged / 3) {
      const Band before = band_;
      choose_band(false), judged = residual.noise;
      is_done = is_done && band_.spread == before.spread && band_.centre == before.centre;
    }
    if (is_done) break;
  }
  return unstepped;
}

void Estimator::start(const Hints& hints) {
  hints_ = hints, residual.forget_faults();
  const float unstepped = converge(hints.has_faults);
  const float size = std::abs(residual.step_factor - 1);
  if (size == 0 || (size > kLeastStep && evidence() > unstepped + kStepCost)) return;
  residual.set_step(0, 1), converge(false);
}

void Estimator::start_from(const std::vector<std::pair<int, Tone>>& paths, float noise) {
  hints_ = {}, hints_.has_faults = false, hints_.learns_band = true;
  band_ = {0, static_cast<int>(layout_.spreads.size()) / 2};
  residual.forget_faults(), residual.reset(noise);
  for (Tap& tap : all_) {
    Fit& fit = tap.fit = {};
    for (const auto& [lag, tone] : paths) {
      if (lag != tap.lag || fit.curve.tone_count == kMaxTones) continue;
      fit.curve.tones[fit.curve.tone_count++] = tone, fit.power += power({tone.re, tone.im});
    }
  }
  use(layout_.known_cells), rank();
}

float Estimator::learn(Planes samples, float variance) {
  residual.believe(samples, variance), use(layout_.all_cells), weigh();
  for (const Tap* tap : found_) add_echo(*tap, tap->fit.curve, tap->fit.spread, -1);
  if (hints_.learns_band && !found_.empty()) choose_band(false);
  change_ = 0;
  for (int sweep = 0; sweep < kMostDataSweeps; ++sweep) {
    if (residual.step_factor != 1 && !found_.empty()) refine_step();
    const float before = residual.noise;
    settle(true, !sweep);
    if (residual.noise > before / 1.5f && surprise_ < 0.1f * static_cast<float>(layout_.length))
      break;
  }
  return change_;
}

float Estimator::pilot_energy() const {
  float explained = 0;
  for (int k = 0; k < cells_->count; ++k) {
    const Span& span = cells_->spans[k];
    if (span.first < layout_.preamble) continue;
    float product = 0;
    for (const Tap* tap : found_)
      product += (std::conj(tap->values[k]) * tap->series.values[k]).real();
    explained += product * energy(Planes(layout_.known_wave) + span.first, span.count);
  }
  return explained;
}

float Estimator::evidence() const {
  float nats = residual.evidence();
  for (const Tap* tap : found_) nats -= tap->fit.occam;
  return nats;
}

float Estimator::mean_doppler() const {
  const Cells& cells = layout_.all_cells;
  const int steps = cells.count - 1;
  Cx product = 0;
  for (const Tap* tap : found_) {
    layout_.vectors.trace(tap->fit.curve, cells.at(tap->fit.spread), cells.count, fresh_);
    for (int k = 0; k < steps; ++k) product += std::conj(fresh_[k]) * fresh_[k + 1];
  }
  const float step = (cells.times[steps] - cells.times[0]) / static_cast<float>(steps);
  return std::arg(product) / static_cast<float>(kTurn) / step;
}

}  // namespace otfs::radio
