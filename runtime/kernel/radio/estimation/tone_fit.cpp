#include "radio/estimation/tone_fit.h"

#include "radio/math/cholesky.h"

namespace otfs::radio {
namespace {

// In nats. A tone is chosen among about exp(4) Dopplers. It also costs half the ln of its SNR for
// each of its three real numbers.
constexpr float kToneCost = 4;
constexpr float kToneFreedom = 1.5f;  // in complex numbers
// For a Doppler beyond what the pilots resolve. Its alias is as strong, so it is also marked down.
constexpr float kFarCost = 4;
constexpr float kFarShare = 0.95f;
constexpr float kLeastEnergy = 6;  // nats, below which a peak cannot pay for its tone
constexpr float kSureEnergy = 4 * kLeastEnergy;

// Steps end when they promise so few nats, or after one that gained little against the residual.
constexpr double kLeastGain = 0.05;
constexpr double kSmallGain = 2;
constexpr double kSmallGainShare = 0.05;
constexpr int kMostSteps = 6;
constexpr int kMostHalvings = 6;       // of a step that overshoots
constexpr float kRidge = 1e-5f;        // keeps two close tones from cancelling each other
constexpr double kDopplerRidge = 0.1;  // nats per step squared, which holds a faint tone in place

}  // namespace

ToneFitter::ToneFitter(const Tables& tables)
    : tables_(tables),
      rest_(tables.all_cells.count),
      sums_(tables.tone_count),
      energies_(tables.tone_count),
      weighted_(tables.all_cells.count),
      tones_(kMaxTones, Wave(tables.all_cells.count)) {}

bool ToneFitter::is_far(float turns) const {
  return 2 * std::abs(turns - centre_) * static_cast<float>(tables_.delay_bins) > 1;
}

const Reals& ToneFitter::spectrum(const Cells& cells, const Series& series, Planes values) {
  const int count = tables_.tone_count;
  for (int k = 0; k < cells.count; ++k) weighted_[k] = get(values, k) * series.precisions[k];
  tables_.vectors.combine(cells.conjugate_tones, count, pairs(weighted_.data()), cells.count, count,
                          sums_);
  const float scale = 1 / series.precision;
  for (int f = 0; f < count; ++f) energies_[f] = power(sums_[f]) * scale;
  return energies_;
}

void ToneFitter::score(const Cells& cells, const Series& series, Fit& fit) {
  copy(series.values, cells.count, rest_);
  fit.complexity = 0;
  for (int j = 0; j < fit.curve.tone_count; ++j) {
    const Tone& tone = fit.curve.tones[j];
    const Cx amplitude(tone.re, tone.im);
    Curve unit;
    unit.tones[unit.tone_count++] = {tone.turns, 1, 0};
    tables_.vectors.trace(unit, cells.at(0), cells.count, tones_[j]);
    for (int k = 0; k < cells.count; ++k) put(rest_, k, rest_[k] - amplitude * tones_[j][k]);
    fit.complexity += kToneCost + kToneFreedom * std::log(1 + power(amplitude) * series.precision) +
                      kFarCost * is_far(tone.turns);
  }
  fit.cost = fit.complexity +
             total(0, cells.count, [&](int k) { return series.precisions[k] * power(rest_[k]); });
}

// Gauss-Newton steps on each tone's amplitude and Doppler, which is counted in the grid's steps.
void ToneFitter::polish(const Cells& cells, const Series& series, Fit& fit) {
  const int count = fit.curve.tone_count;
  const float unit = static_cast<float>(kTurn) * tables_.tone_step;
  const double ridge = kRidge * series.precision;
  Tone* const tones = fit.curve.tones;
  score(cells, series, fit);
  for (int step = 0; step < kMostSteps; ++step) {
    double normal[kMaxTerms][kMaxTerms], pull[kMaxTerms], move[kMaxTerms];
    // Σ precision · conj(a) · b, times the angle to the powers 0, 1 and 2.
    const auto moments = [&](const Wave& a, const Wave& b, Cx* sums) {
      tables_.vectors.moments(a, b, series.precisions.data(), cells.times.data(), cells.count,
                              reinterpret_cast<float*>(sums));
      sums[1] *= unit;
      sums[2] *= unit * unit;
    };
    for (int i = 0; i < count; ++i) {
      const Cx mine[] = {1, {0, 1}, {-tones[i].im, tones[i].re}};
      Cx sums[3];
      moments(tones_[i], rest_, sums);
      for (int a = 0; a < 3; ++a) pull[3 * i + a] = (std::conj(mine[a]) * sums[a / 2]).real();
      pull[3 * i] -= ridge * tones[i].re;
      pull[3 * i + 1] -= ridge * tones[i].im;
      for (int j = 0; j <= i; ++j) {
        const Cx theirs[] = {1, {0, 1}, {-tones[j].im, tones[j].re}};
        moments(tones_[i], tones_[j], sums);
        for (int a = 0; a < 3; ++a) {
          for (int b = 0; b < 3; ++b)
            normal[3 * i + a][3 * j + b] =
                (std::conj(mine[a]) * theirs[b] * sums[a / 2 + b / 2]).real();
        }
      }
    }
    std::copy_n(pull, 3 * count, move);
    Cholesky<>(3 * count, 1e-6 * ridge, [&](int i, int j) {
      return normal[i][j] + (i != j       ? 0
                             : i % 3 == 2 ? kDopplerRidge + kRidge * normal[i][i]
                                          : ridge);
    }).solve(move);
    double gain = 0;
    double widest = 1;
    for (int i = 0; i < 3 * count; ++i) gain += pull[i] * move[i];
    for (int i = 0; i < count; ++i) widest = std::max(widest, std::abs(move[3 * i + 2]));
    if (!(gain > kLeastGain)) return;
    const Fit before = fit;
    for (int halvings = 0;; ++halvings) {
      for (int i = 0; i < count; ++i) {
        tones[i].re += static_cast<float>(move[3 * i] / widest);
        tones[i].im += static_cast<float>(move[3 * i + 1] / widest);
        tones[i].turns += static_cast<float>(move[3 * i + 2] / widest) * tables_.tone_step;
      }
      score(cells, series, fit);
      if (!backtracks_ || fit.cost < before.cost) break;
      fit = before;
      widest *= 2;
      if (halvings == kMostHalvings) return score(cells, series, fit);
    }
    if (gain < kSmallGain + kSmallGainShare * (fit.cost - fit.complexity)) return;
  }
}

bool ToneFitter::add_tone(const Cells& cells, const Series& series, bool near_only, Fit& fit) {
  if (fit.curve.tone_count >= std::min(kMaxTones, cells.count / 3 + 1)) return false;
  const Reals& energies = spectrum(cells, series, rest_);
  int peak = 0;
  float highest = 0;
  for (int f = 0; f < tables_.tone_count; ++f) {
    if (energies[f] <= highest) continue;
    const bool far = is_far(tables_.tone_turns(f));
    const float value = !far ? energies[f] : near_only ? 0 : kFarShare * energies[f] - kFarCost;
    if (value > highest) {
      highest = value;
      peak = f;
    }
  }
  if (highest < kLeastEnergy) return false;
  const Cx amplitude = sums_[peak] / series.precision;
  Fit more = fit;
  more.curve.tones[more.curve.tone_count++] = {tables_.tone_turns(peak), amplitude.real(),
                                               amplitude.imag()};
  polish(cells, series, more);
  if (!(more.cost < fit.cost)) return false;
  fit = more;
  return true;
}

Fit ToneFitter::grow(const Cells& cells, const Series& series, const Curve& start, float rival,
                     bool near_only) {
  Fit best;
  // A weak tone must win its place again.
  for (int j = 0; j < start.tone_count; ++j) {
    const Tone& tone = start.tones[j];
    if (power({tone.re, tone.im}) * series.precision > kSureEnergy)
      best.curve.tones[best.curve.tone_count++] = tone;
  }
  if (best.curve.tone_count) {
    polish(cells, series, best);
  } else {
    score(cells, series, best);
  }
  while (best.complexity + kLeastEnergy < rival && add_tone(cells, series, near_only, best))
    continue;
  return best;
}

std::vector<Fit> ToneFitter::each_count(const Cells& cells, const Series& series, float centre) {
  centre_ = centre;
  backtracks_ = true;
  Fit fit;
  score(cells, series, fit);
  std::vector<Fit> fits{fit};
  while (add_tone(cells, series, false, fit)) fits.push_back(fit);
  return fits;
}

Fit ToneFitter::fit(const Cells& cells, const Series& series, const Curve& start, float centre,
                    float rival) {
  centre_ = centre;
  backtracks_ = false;
  if (!(series.precision > 0)) return {};
  Fit best = grow(cells, series, start, rival, false);
  // Steps cannot undo a wrong alias, and seldom a wrong split of close tones.
  const Tone* tones = best.curve.tones;
  const Tone* end = tones + best.curve.tone_count;
  const bool has_far = std::any_of(tones, end, [&](const Tone& t) { return is_far(t.turns); });
  if (has_far || (start.tone_count && end - tones > 2)) {
    const Fit fresh = grow(cells, series, {}, std::min(rival, best.cost), has_far);
    if (fresh.cost < best.cost) best = fresh;
  }
  const Cells& all = tables_.all_cells;
  tables_.vectors.trace(best.curve, all.at(0), all.count, rest_);
  best.power = energy(rest_, all.count) / static_cast<float>(all.count);
  best.freedom = kToneFreedom * static_cast<float>(best.curve.tone_count);
  best.error = best.freedom / series.precision;
  return best;
}

}  // namespace otfs::radio
