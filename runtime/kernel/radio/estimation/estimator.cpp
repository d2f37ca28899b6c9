#include "radio/estimation/estimator.h"

#include "radio/estimation/gain_step.h"

namespace otfs::radio {
namespace {

// Costs are in nats, so a cost of c lets noise through at a false-alarm rate of about exp(−c).
// What a tap must gain, beside another or alone. Echoes between samples come in runs.
constexpr float kNeighbourCost = 1;
constexpr float kLoneCost = 5;
// For leaving the band of earlier frames: for each step in spread, and for another centre.
constexpr float kSpreadCost = 1;
constexpr float kCentreCost = 4;
// For a step in gain, which is sought at every cell and must be rare in a whole stream.
constexpr float kStepCost = 14;

// The strongest taps choose the band and show a step in gain. More would cost time and add little.
constexpr int kStrongTaps = 2;
constexpr float kStrongShare = 0.03f;  // of the strongest tap's power (−15 dB)
// Of the frame's power (−50 dB). Rounding to 8 bits gives every lag a tap not much below that.
constexpr float kFaintestTap = 1e-5f;
constexpr float kLeastPower = 1e-3f;  // of the frame's, so that one tap is always fitted

// Nats for each value fitted by which a last sweep may move the taps. Noise alone moves them by 1.
constexpr float kSettled = 2;
constexpr float kSpareValues = 10;  // are added to that count, so that few taps can settle too
// Nats for each symbol, by which a last sweep with the data may move them.
constexpr float kSettledWithData = 0.1f;
// Ratios of the noise estimate: within the first it has settled. Once it has fallen by the second,
// weaker taps and finer bands can show, so they are sought again.
constexpr float kSteadyNoise = 1.5f;
constexpr float kNoiseFall = 3;
// These bound the time of a frame that does not settle.
constexpr int kMostSweeps = 12;
constexpr int kFrugalSweeps = 2;
constexpr int kMostDataSweeps = 3;
constexpr int kStepSweep = 4;  // a step keeps the taps from settling, so it is sought here too

constexpr float kCrossTalk = 0.2f;  // of the frame's power, as noise while no tap is fitted yet
// Deviations of a chi-square, for a false-alarm rate of about 2%. A false alarm only costs time.
constexpr float kExcessDeviations = 2;
// Deviations beyond twice the expected residual, which only a Doppler outside the band reaches.
constexpr float kOutOfBandDeviations = 6;
constexpr float kSpectrumFloor = 0.1f;    // of the peak (−10 dB), above a tone's side lobes
constexpr float kCentreStep = 0.3f;       // of the band's half width, which it absorbs easily
constexpr float kLeastToneShare = 0.05f;  // keeps the odds of either fit within 3 nats
// A series' energy in nats. Below half of what noise has, plus this, it holds no tone.
constexpr float kToneEnergy = 5;
constexpr float kVotingEnergy = 50;  // over the noise's: only so strong a tap shows the better fit

// Ratios of amplitude. A step below 3% is under the noise of any modulation, and none is 26 dB.
constexpr float kLeastStep = 0.03f;
constexpr float kLargestStep = 20;
constexpr float kMostStepFromData = 0.1f;  // wrong decisions could drive it anywhere
constexpr float kStepErrorShare = 0.1f;    // of the noise: a smaller error of the step is harmless

// Power that the pilot has lost against the data. Less than 1.3 dB is left to the data passes, and
// more than 6 dB is another format.
constexpr float kLeastCompression = 1.35f;
constexpr float kMostCompression = 4;
constexpr float kImageHidden = 0.1f;      // a noise above which no radio's image matters
constexpr float kMisleadingFault = 0.2f;  // its power over the noise

}  // namespace

Estimator::Estimator(const Tables& tables)
    : residual(tables),
      sender(tables),
      tables_(tables),
      smooth_(tables),
      tones_(tables),
      fresh_(tables.all_cells.count) {
  const int count = tables.all_cells.count;
  for (int lag = -tables.reach; lag <= tables.reach; ++lag)
    all_.push_back({lag, Series(count), {}, Wave(count), 0});
}

void Estimator::use(const Cells& cells) {
  cells_ = &cells;
  for (Tap& tap : all_) {
    tap.series.precisions.fill(0);
    tables_.vectors.trace(tap.fit.curve, cells.at(tap.fit.spread), cells.count, tap.values);
  }
}

void Estimator::add_echo(const Tap& tap, const Curve& curve, int spread, float sign) {
  tables_.add_echo(*cells_, curve, spread, sign, residual.sent, Planes(residual.error) + tap.lag,
                   fresh_);
}

void Estimator::observe(Tap& tap) {
  Series& series = tap.series;
  const int count = cells_->count;
  tables_.vectors.correlate(cells_->spans.data(), count, residual.sent,
                            Planes(residual.error) + tap.lag, residual.weight.data() + tap.lag,
                            series.values, series.precisions.data());
  const Sums sums =
      tables_.vectors.add_quotients(tap.values, series.precisions.data(), count, series.values);
  series.precision = sums.plain;
  series.energy = sums.weighted;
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
  powers_.clear();
  for (const Tap* tap : found_) powers_.push_back({tap->lag, tap->fit.power + tap->fit.error});
  residual.expect(powers_);
}

// With nothing fitted yet, the whole signal counts as noise.
void Estimator::guess_powers() {
  residual.reset(1);
  found_.clear();
  weigh();
  residual.expect_spurs(hints_.spurs);
  const float count = static_cast<float>(cells_->count);
  Tap* strongest = all_.data();
  for (Tap& tap : all_) {
    observe(tap);
    const float excess = tap.series.energy - count;
    if (excess > kExcessDeviations * std::sqrt(count))
      tap.fit.power = excess / tap.series.precision;
    if (tap.series.energy > strongest->series.energy) strongest = &tap;
  }
  strongest->fit.power = std::max(strongest->fit.power, kLeastPower);
  rank();
  if (!hints_.has_band) {
    residual.noise = kCrossTalk;
    weigh();
    choose_band(true);
  }
  residual.noise = hints_.noise;
  weigh();
}

int Estimator::strong_taps() const {
  int count = 0;
  while (count < std::min(kStrongTaps, static_cast<int>(found_.size())) &&
         found_[count]->fit.power > kStrongShare * found_[0]->fit.power)
    ++count;
  return count;
}

float Estimator::spectral_centre() {
  std::vector<float> sum(tables_.tone_count);
  for (int i = 0, count = strong_taps(); i < count; ++i) {
    const Series& series = found_[i]->series;
    if (!(series.precision > 0)) continue;
    const Reals& energies = tones_.spectrum(*cells_, series, series.values);
    for (int f = 0; f < tables_.tone_count; ++f) sum[f] += energies[f] / series.precision;
  }
  // Pilots repeat their spectrum every N bins, so take a mean around that circle.
  const double lap = 1.0 / tables_.delay_bins;
  const int half = tables_.tone_count / 4;
  const int middle = tables_.tone_count / 2;
  const float floor = kSpectrumFloor * *std::max_element(sum.begin(), sum.end());
  Cx mean = 0;
  for (int f = middle - half; f <= middle + half; ++f) {
    if (sum[f] > floor) mean += (sum[f] - floor) * turned(tables_.tone_turns(f) / lap);
  }
  return static_cast<float>(std::arg(mean) / kTurn * lap);
}

void Estimator::choose_band(bool is_first) {
  const int count = strong_taps();
  const int spreads = static_cast<int>(tables_.spreads.size());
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
    least = cost;
    band_ = band;
    return true;
  };
  const auto climb = [&] {
    const int from = band_.spread;
    while (attempt({band_.centre, band_.spread + 1})) continue;
    while (band_.spread <= from && attempt({band_.centre, band_.spread - 1})) continue;
  };
  if (is_first && !hints_.has_band) band_ = {spectral_centre(), spreads / 2};
  attempt(band_);
  climb();
  if (is_first) return;
  if (hints_.has_band && band_.centre != 0) attempt({0, band_.spread});
  if (attempt({spectral_centre(), std::max(band_.spread - 1, 0)}) || band_.centre != 0) {
    const float step = kCentreStep * tables_.spreads[band_.spread].turns;
    if (!attempt({band_.centre + step, band_.spread})) attempt({band_.centre - step, band_.spread});
    climb();
  }
}

bool Estimator::is_strong(const Tap& tap) const {
  const auto end = found_.begin() + strong_taps();
  return std::find(found_.begin(), end, &tap) != end;
}

bool Estimator::has_neighbour(const Tap& tap) const {
  return (&tap != &all_.front() && (&tap - 1)->fit.power > 0) ||
         (&tap != &all_.back() && (&tap + 1)->fit.power > 0);
}

Fit Estimator::best_fit(Tap& tap, bool tries_tones) {
  const Series& series = tap.series;
  const Fit& old = tap.fit;
  if (series.energy < kFaintestTap * series.precision) return {};
  const float odds = smooth_odds_;
  const float entry = has_neighbour(tap) ? kNeighbourCost : kLoneCost;
  // A series that stands out by z deviations gains z² / 2 nats at most, so most need no solve.
  Fit fit = smooth_.fit(series, old.curve.terms ? old.prior : old.power, std::sqrt(2 * entry));
  const float count = static_cast<float>(cells_->count);
  const bool is_out_of_band =
      fit.cost - fit.complexity > 2 * count + kOutOfBandDeviations * std::sqrt(count);
  if (tries_tones && !hints_.is_frugal &&
      (is_out_of_band || old.curve.tone_count ||
       (hints_.tries_tones && series.energy > 0.5f * count + kToneEnergy) ||
       (hints_.polls_tones && is_strong(tap)))) {
    const float rival = std::min(fit.cost + std::max(-odds, 0.0f) + entry, series.energy);
    const Fit tones = tones_.fit(*cells_, series, old.curve, band_.centre, rival);
    const bool wins = tones.exists() && tones.cost + std::max(odds, 0.0f) + 1 < rival;
    if (series.energy > count + kVotingEnergy)
      tap.tone_vote = tones.exists() && tones.cost < fit.cost ? 1 : -1;
    if (hints_.polls_tones && tap.tone_vote > 0 && wins) hints_.tries_tones = true;
    if (wins) return tones;
  }
  return fit.cost + entry + std::max(-odds, 0.0f) < series.energy ? fit : Fit{};
}

void Estimator::visit(Tap& tap, bool tries_tones) {
  observe(tap);
  const Fit fit = best_fit(tap, tries_tones);
  Fit& old = tap.fit;
  if (!fit.exists() && !old.exists()) {
    old.power = 0;  // it may have been guessed
    return;
  }
  if (old.curve.terms && fit.curve.terms && old.spread == fit.spread &&
      old.curve.centre == fit.curve.centre) {
    Curve& change = old.curve;
    for (; change.terms < fit.curve.terms; ++change.terms)
      change.re[change.terms] = change.im[change.terms] = 0;
    for (int q = 0; q < fit.curve.terms; ++q) {
      change.re[q] -= fit.curve.re[q];
      change.im[q] -= fit.curve.im[q];
    }
    add_echo(tap, change, fit.spread, 1);
  } else {
    add_echo(tap, old.curve, old.spread, 1);
    add_echo(tap, fit.curve, fit.spread, -1);
  }
  old = fit;
  const int count = cells_->count;
  tables_.vectors.trace(fit.curve, cells_->at(fit.spread), count, fresh_);
  const Sums moved =
      tables_.vectors.distance(fresh_, tap.values, tap.series.precisions.data(), count);
  update_nats_ += moved.weighted;
  change_ += moved.plain / static_cast<float>(count);
  std::swap(fresh_, tap.values);
}

// One sweep over the taps. Returns whether another would change little.
bool Estimator::settle(bool tries_tones, bool tries_all_lags) {
  smooth_.aim(*cells_, band_);
  smooth_odds_ =
      std::log((1 + kLeastToneShare - hints_.tone_share) / (kLeastToneShare + hints_.tone_share));
  update_nats_ = 0;
  order_.clear();
  for (Tap& tap : all_) {
    if (!(tap.fit.power > 0) && (tries_all_lags || has_neighbour(tap))) order_.push_back(&tap);
  }
  for (Tap* tap : found_) visit(*tap, tries_tones);
  if (tries_all_lags && !found_.empty() && residual.allow_for_loud_data(found_[0]->lag)) weigh();
  // Before new taps are tried, since those could pass a DC offset off as echoes.
  if (hints_.has_faults) {
    residual.remove_faults();
    residual.remove_spurs(tries_all_lags && hints_.seeks_spurs);
  }
  for (Tap* tap : order_) visit(*tap, tries_tones);
  rank();
  float freedom = 0;
  for (const Tap* tap : found_) freedom += tap->fit.freedom;
  weigh();
  const float before = residual.noise;
  residual.estimate_noise(freedom);
  residual.reweigh();
  const float ratio = std::max(before / residual.noise, residual.noise / before);
  if (residual.noise > kSteadyNoise * before) {
    residual.estimate_noise(freedom);
    residual.reweigh();
  }
  return ratio < kSteadyNoise && update_nats_ < kSettled * (freedom + kSpareValues);
}

// Whether the strong taps are hard to fit, as with too narrow a band or a step in gain.
bool Estimator::has_excess_residual() const {
  const int count = strong_taps();
  float misfit = 0;
  float expected = 0;
  for (int i = 0; i < count; ++i) {
    const Fit& fit = found_[i]->fit;
    if (fit.curve.tone_count > 1) return true;
    misfit += fit.cost - fit.complexity;
    expected += static_cast<float>(cells_->count) - fit.freedom;
  }
  return misfit > expected + kExcessDeviations * std::sqrt(expected);
}

// Takes out a step in gain, if that explains the strong taps better than they are explained now.
bool Estimator::find_step(float& unstepped) {
  const int count = strong_taps();
  const int spreads = static_cast<int>(tables_.spreads.size());
  float least = -kStepCost;
  for (int i = 0; i < count; ++i) {
    Tap& tap = *found_[i];
    observe(tap);
    least += tap.fit.complexity + total(0, cells_->count, [&](int k) {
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
      if (step.cost < least) {
        least = step.cost;
        best = step;
        band = trial;
      }
      if (band_.centre == 0) break;
    }
  }
  const float size = std::max(best.factor, 1 / best.factor);
  if (!(size > 1 + kLeastStep && size < kLargestStep)) return false;
  unstepped = evidence();
  first_factor_ = best.factor;
  const Span& before = cells_->spans[best.cell - 1];
  const Span& after = cells_->spans[best.cell];
  residual.set_step((before.first + before.count + after.first) / 2 + found_[0]->lag, best.factor);
  band_ = band;
  for (Tap* tap : found_) {
    if (!tap->fit.curve.tone_count) continue;
    add_echo(*tap, tap->fit.curve, 0, 1);
    tap->fit.curve = {};
    tap->values.clear();
  }
  return true;
}

// Returns whether the step has changed much.
bool Estimator::refine_step() {
  const int count = strong_taps();
  const int place = residual.step_place;
  const int reach = tables_.delay_bins;
  residual.set_step(residual.locate_step(place - reach, place + reach), residual.step_factor);
  for (int i = 0; i < count; ++i) observe(*found_[i]);
  int cell = 0;
  while (cell < cells_->count && cells_->spans[cell].first + cells_->spans[cell].count / 2 <
                                     residual.step_place - found_[0]->lag)
    ++cell;
  const float factor =
      best_step(smooth_, *cells_, band_, found_.data(), count, cell, cell + 1).factor;
  if (cells_ == &tables_.all_cells && std::abs(factor - 1) > kMostStepFromData) return false;
  residual.set_step(residual.step_place, std::clamp(residual.step_factor * factor,
                                                    first_factor_ / 2, first_factor_ * 2));
  return (factor - 1) * (factor - 1) > kStepErrorShare * residual.noise;
}

// Returns the evidence just before a step was taken out, if one was.
float Estimator::converge(bool seeks_step) {
  band_ = {0, static_cast<int>(hints_.spread + 0.5f)};
  for (Tap& tap : all_) tap.fit = {}, tap.tone_vote = 0;
  use(tables_.known_cells);
  guess_powers();
  // The noise at which the band was last chosen, and at which every lag was last tried.
  float judged = INFINITY;
  float scanned = INFINITY;
  float unstepped = -INFINITY;
  bool is_unusual = !hints_.has_band || hints_.checks_band;
  for (int sweep = 0; sweep < (hints_.is_frugal ? kFrugalSweeps : kMostSweeps); ++sweep) {
    const bool tries_all_lags = residual.noise < scanned / kNoiseFall;
    if (tries_all_lags && (sweep || !hints_.tries_tones)) scanned = residual.noise;
    bool is_done =
        settle(sweep > 0, tries_all_lags) && sweep > 0 && kNoiseFall * residual.noise > scanned;
    if (found_.empty()) break;
    if (is_done && residual.noise > hints_.most_noise && !hints_.tries_tones) {
      hints_.tries_tones = hints_.seeks_spurs = is_unusual = true;
      is_done = false;
      scanned = INFINITY;
    }
    is_unusual = is_unusual || (sweep > 0 && has_excess_residual());
    if (residual.step_factor != 1) {
      if (refine_step()) {
        is_done = false;
        judged = INFINITY;
      }
    } else if (seeks_step && is_unusual && (is_done || sweep == kStepSweep) &&
               find_step(unstepped)) {
      judged = INFINITY;
      continue;
    }
    if (is_unusual && residual.noise < judged / kNoiseFall) {
      const Band before = band_;
      choose_band(false);
      judged = residual.noise;
      is_done = is_done && band_.spread == before.spread && band_.centre == before.centre;
    }
    if (is_done) break;
  }
  return unstepped;
}

// A pilot that is too weak for the data looks like a step in gain after the preamble, or a fade.
bool Estimator::raise_pilot() {
  if (!hints_.may_compress || found_.empty() || residual.has_late_step()) return false;
  const float excess = sender.data_excess(residual, found_);
  if (!(excess > kLeastCompression && excess < kMostCompression)) return false;
  sender.raise_pilot(residual, found_, std::sqrt(excess));
  converge(false);
  return true;
}

void Estimator::start(const Hints& hints) {
  hints_ = hints;
  residual.least_noise = 0;
  residual.forget_faults();
  sender.forget();
  const float unstepped = converge(hints.has_faults && !hints.is_frugal);
  const float size = std::abs(residual.step_factor - 1);
  if (!raise_pilot() && size != 0 && !(size > kLeastStep && evidence() > unstepped + kStepCost)) {
    residual.set_step(0, 1);
    converge(false);
  }
  // The preamble's image passes for faint taps, which go once it is taken out.
  for (int sweep = 0; hints.seeks_sender_faults && sweep < kMostDataSweeps; ++sweep) {
    if (residual.noise > kImageHidden || !(sender.remove(residual, found_, false, false) > 0))
      break;
    settle(true, false);
  }
}

void Estimator::start_from(const std::vector<std::pair<int, Tone>>& paths, float noise) {
  hints_ = {};
  hints_.has_faults = false;
  hints_.learns_band = true;
  band_ = {0, static_cast<int>(tables_.spreads.size()) / 2};
  residual.forget_faults();
  sender.forget();
  residual.reset(noise);
  for (Tap& tap : all_) {
    Fit& fit = tap.fit = {};
    for (const auto& [lag, tone] : paths) {
      if (lag != tap.lag || fit.curve.tone_count == kMaxTones) continue;
      fit.curve.tones[fit.curve.tone_count++] = tone;
      fit.power += power({tone.re, tone.im});
    }
  }
  use(tables_.known_cells);
  rank();
}

float Estimator::learn(Planes samples, float variance, const float* doubts) {
  residual.believe(samples, variance);
  if (doubts) residual.doubt(doubts);
  use(tables_.all_cells);
  weigh();
  for (const Tap* tap : found_) add_echo(*tap, tap->fit.curve, tap->fit.spread, -1);
  if (hints_.learns_band && !found_.empty()) choose_band(false);
  change_ = 0;
  for (int sweep = 0; sweep < kMostDataSweeps; ++sweep) {
    if (residual.step_factor != 1 && !found_.empty()) refine_step();
    const bool seeks = sender.has_any() || (!sweep && hints_.seeks_sender_faults);
    const float removed = seeks ? sender.remove(residual, found_, true, hints_.may_compress) : 0;
    // A fault leaves wrong decisions, and a new tap would take each for an echo of the pilot.
    const bool was_misled = removed > kMisleadingFault * residual.noise;
    const float before = residual.noise;
    change_ += removed;
    settle(true, !sweep && !was_misled);
    if (was_misled) continue;
    if (residual.noise > before / kSteadyNoise &&
        update_nats_ < kSettledWithData * static_cast<float>(tables_.length))
      break;
  }
  return change_;
}

float Estimator::strength() const {
  float sum = 0;
  for (const Tap* tap : found_) sum += tap->fit.power;
  return sum;
}

float Estimator::pilot_energy() const {
  float explained = 0;
  for (int k = 0; k < cells_->count; ++k) {
    const Span& span = cells_->spans[k];
    if (span.first < tables_.preamble) continue;
    float product = 0;
    for (const Tap* tap : found_)
      product += (std::conj(tap->values[k]) * tap->series.values[k]).real();
    explained += product * energy(Planes(tables_.known_wave) + span.first, span.count);
  }
  return explained;
}

float Estimator::evidence() const {
  float nats = residual.evidence();
  for (const Tap* tap : found_) nats -= tap->fit.complexity;
  return nats;
}

float Estimator::mean_doppler() const {
  const Cells& cells = tables_.all_cells;
  const int steps = cells.count - 1;
  Cx product = 0;
  for (const Tap* tap : found_) {
    tables_.vectors.trace(tap->fit.curve, cells.at(tap->fit.spread), cells.count, fresh_);
    for (int k = 0; k < steps; ++k) product += std::conj(fresh_[k]) * fresh_[k + 1];
  }
  const float step = (cells.times[steps] - cells.times[0]) / static_cast<float>(steps);
  return std::arg(product) / static_cast<float>(kTurn) / step;
}

}  // namespace otfs::radio
