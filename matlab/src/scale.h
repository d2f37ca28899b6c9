// Tells whether a matrix's symbols have unit energy or qammod's, by the power of y and the fit.
#pragma once

#include <cstdio>

#include "library.h"

// The power of a call's y, against what symbols of some energy would give it.
class ReceivedPower {
 public:
  explicit ReceivedPower(const Batch& batch) {
    const Channel& h = batch.channel;
    const std::size_t rows = batch.y.size() / batch.frames;
    const std::size_t matrices = h.starts.empty() ? h.gains.size() / rows / h.columns : 1;
    std::vector<double> energies(matrices * h.columns);
    for (std::size_t c = 0; c < energies.size(); ++c) {
      const std::size_t from = h.starts.empty() ? c * rows : h.starts[c],
                        to = h.starts.empty() ? from + rows : h.starts[c + 1];
      for (std::size_t i = from; i < to; ++i) energies[c] += std::norm(h.gains[i]);
    }
    double squares = 0;
    for (std::size_t i = 0; i < batch.frames * h.columns; ++i) {
      const bool is_sent = batch.mask.empty() || batch.mask[i % batch.mask.size()];
      const double energy = is_sent * energies[i % energies.size()];
      gain_ += energy;
      squares += energy * energy;
    }
    for (std::size_t i = 0; i < batch.y.size(); ++i) {
      power_ += std::norm(batch.y[i]);
      noise_ += batch.noise_var[i / rows % batch.noise_var.size()];
    }
    // Halved, since columns that are alike make the power vary more.
    terms_ = squares > 0 ? std::min<double>(batch.y.size(), gain_ * gain_ / squares) / 2 : 0;
  }

  double energy() const { return (power_ - noise_) / gain_; }

  // Minus the logarithm of the power's likelihood, less its least value.
  double surprise(double energy) const {
    const double ratio = power_ / (energy * gain_ + noise_);
    return ratio > 0 && std::isfinite(ratio) ? terms_ * (ratio - 1 - std::log(ratio)) : 0;
  }

 private:
  double power_ = 0, noise_ = 0, gain_ = 0, terms_ = 0;
};

// Sets `options.unit_power`, and returns the results with it.
inline Results run_on_either_scale(Detectors::Loaded& loaded, const Batch& batch, int bits,
                                   Options& options) {
  // In nats. Clear evidence is wrong once in 160,000 calls, and overrules the earlier calls'.
  constexpr double kClear = 12, kSome = 2, kOtherEnergy = 1.5, kGoodFit = 1.5;
  const auto with = [&](bool unit_power) {
    options.unit_power = unit_power;
    return run((unit_power ? loaded.for_unit_energy : loaded.detector).get(), batch,
               {bits, options}, options);
  };
  const ReceivedPower power(batch);
  const double theirs = qammod_energy(bits);
  double for_unit = power.surprise(theirs) - power.surprise(1);
  double& total = loaded.for_unit_power;
  // A pilot that is left in y adds power, and so can pass for qammod's scale.
  const bool may_hold_pilot = std::count(batch.mask.begin(), batch.mask.end(), 0.0) > 0;
  Results found[2];
  const auto fits = [&](bool unit_power) {
    const std::vector<float>& misfit = (found[unit_power] = with(unit_power)).misfit;
    return *std::max_element(misfit.begin(), misfit.end()) < kGoodFit;
  };
  if (bits > 1 && !(for_unit >= kClear || (for_unit <= -kClear && !may_hold_pilot))) {
    if (fits(total > 0) && may_hold_pilot && std::abs(total) >= kClear) return found[total > 0];
    fits(total <= 0);
    double by_fit = 0;
    for (std::size_t i = 0; i < batch.frames; ++i) {
      const float more = std::max(found[0].misfit[i], 1.0f) - std::max(found[1].misfit[i], 1.0f);
      by_fit += more * static_cast<double>(batch.y.size() / batch.frames);
    }
    for_unit = may_hold_pilot && std::abs(by_fit) >= kSome ? by_fit : for_unit + by_fit;
  }
  total = std::abs(for_unit) >= kClear ? for_unit : total + for_unit;
  total = std::min(std::max(total, -2 * kClear), 2 * kClear);
  const bool is_unit = options.unit_power = total > 0;
  const double taken = is_unit ? 1 : theirs, off = power.energy() / taken;

  char text[400] = "";
  const bool is_off = (off > kOtherEnergy && !may_hold_pilot) || off < 1 / kOtherEnergy;
  if (power.surprise(taken) > kClear && is_off) {
    std::snprintf(text, sizeof text,
                  "by the power of y, the symbols have an energy of about %.2g, and %g was taken. "
                  "Check 'Modulation' and noise_var, give a 'Mask' for empty cells and pilots, or "
                  "give 'SymbolEnergy'",
                  power.energy(), taken);
  } else if (bits > 1 && std::abs(total) < kSome) {
    std::snprintf(text, sizeof text,
                  "y does not show whether the symbols have unit energy or qammod's, and %g was "
                  "taken; give 'UnitAveragePower', true or false",
                  taken);
  }
  Results results = found[is_unit].llr.empty() ? with(is_unit) : std::move(found[is_unit]);
  if (*text && !loaded.has_doubted_scale) {
    results.warning = text;
    loaded.has_doubted_scale = true;
  }
  return results;
}
