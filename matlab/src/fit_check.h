// Notices frames that keep misfitting their channel, and looks for the option that would fit.
// runtime/otfs_runtime/_fit_check.py has the same rounds and limits, with their reasons.
#pragma once

#include <cmath>
#include <functional>
#include <numeric>

#include "inputs.h"

// One frame in the library's order, and on the caller's scale. A matrix's symbols
// are one row of delay bins.
struct KeptFrame {
  std::vector<Complex> y;
  Channel channel;
  double noise_var;
  std::vector<double> mask;
  std::size_t delay_bins, doppler_bins;
  int bits_per_symbol;
  bool unit_power;

  double power() const {
    const auto add = [](double sum, Complex each) { return sum + std::norm(each); };
    return std::accumulate(y.begin(), y.end(), 0.0, add) / y.size();
  }
};

constexpr double kSureBer = 0.02;

struct Fit {
  double misfit, expected_ber;
};

using MisfitOf = std::function<Fit(const KeptFrame&)>;

class Trials {
 public:
  Trials(std::vector<KeptFrame> frames, double limit, MisfitOf misfit_of)
      : frames_(std::move(frames)), limit_(limit), misfit_of_(std::move(misfit_of)) {}

  std::string why_low() const {
    for (const KeptFrame& frame : frames_) {
      if (10 * frame.noise_var <= frame.power()) return sparser();
    }
    if (!fits([](KeptFrame& frame) { frame.noise_var /= kLessNoise; })) return sparser();
    return "the residual is far below noise_var. Likely cause: noise_var is in dB, or is an SNR; "
           "it must be the linear variance";
  }

  std::string why_high() const {
    if (fits([](KeptFrame&) {})) return sparser();
    return "the frames keep leaving a residual above the noise, so their bits are not to be "
           "trusted. Likely cause: " +
           cause();
  }

 private:
  static constexpr double kLessNoise = 30, kFewErrors = 0.1;

  // Names the first modulation from `least` to `most` bits that fits.
  std::string modulation(int least, int most, bool surely) const {
    for (const int bits : {1, 2, 4, 6, 8}) {
      const auto relabel = [=](KeptFrame& frame) { frame.bits_per_symbol = bits; };
      if (bits >= least && bits <= most && fits(relabel, surely))
        return "the modulation is another; give 'Modulation', " + std::to_string(1 << bits);
    }
    return "";
  }

  std::string sparser() const { return modulation(1, frames_[0].bits_per_symbol - 1, true); }

  std::string cause() const {
    const KeptFrame& first = frames_[0];
    const double size = first.delay_bins, slots = first.doppler_bins;
    if (fits([](KeptFrame& frame) { frame.unit_power = !frame.unit_power; })) {
      return first.unit_power
                 ? "the symbols are on qammod's scale; give 'UnitAveragePower', false"
                 : "the symbols are not on qammod's scale; give 'UnitAveragePower', true";
    }
    const bool is_matrix = first.channel.columns;
    if (!is_matrix && fits(transpose))
      return "the axes of y are the other way round; give the other 'Layout'";
    const std::pair<double, const char*> factors[] = {
        {-1, "the Doppler sign is the opposite one; negate the dopplers"},
        {slots, "the Doppler unit is subcarrier spacings; multiply the dopplers by N"},
        {slots * size, "the Doppler unit is turns per sample; multiply the dopplers by M*N"}};
    for (const auto& each : factors) {
      const auto scale = [&](KeptFrame& frame) {
        for (double& doppler : frame.channel.dopplers) doppler *= each.first;
      };
      if (first.channel.path_count && fits(scale)) return each.second;
    }
    const std::string sparse = sparser();
    if (!sparse.empty()) return sparse;
    const std::string dense = modulation(first.bits_per_symbol + 1, kMostBits, false);
    const bool is_sure = fits([](KeptFrame& frame) { frame.noise_var *= 2; }, true);
    return (dense.empty() || is_sure ? "" : dense + "; or else ") +
           "an inexact channel, an understated noise_var, or " +
           (is_matrix ? "empty cells or pilots, which need a 'Mask'"
                      : "another 'DopplerPhase' or 'Wrap'") +
           "; otfs-deploy detect can find it from a saved workspace";
  }

  static void transpose(KeptFrame& frame) {
    const std::vector<Complex> given = frame.y;
    const std::size_t size = frame.delay_bins, slots = frame.doppler_bins, grid = size * slots;
    for (std::size_t i = 0; i < given.size(); ++i)
      frame.y[i / grid * grid + i % size * slots + i % grid / size] = given[i];
    frame.delay_bins = slots;
    frame.doppler_bins = size;
  }

  // Whether at least half of the frames fit once they are changed.
  bool fits(const std::function<void(KeptFrame&)>& change, bool surely = false) const {
    std::size_t fitting = 0;
    for (KeptFrame frame : frames_) {
      change(frame);
      const double least = kFewErrors / qammod_energy(frame.bits_per_symbol) * frame.power();
      frame.noise_var = std::max(frame.noise_var, least / limit_);
      try {
        const Fit fit = misfit_of_(frame);
        fitting += fit.misfit <= limit_ && !(surely && fit.expected_ber > kSureBer);
      } catch (const std::exception&) {  // The frames cannot be meant in that way.
        return false;
      }
      if (2 * fitting >= frames_.size()) return true;
    }
    return false;
  }

  std::vector<KeptFrame> frames_;
  double limit_;
  MisfitOf misfit_of_;
};

class FitCheck {
 public:
  // Counts a frame of that many samples, and returns a warning if it completes the evidence.
  std::string see(double misfit, std::size_t samples, const std::function<KeptFrame()>& frame,
                  const MisfitOf& misfit_of) {
    if (has_warned_ || (rest_ && rest_--)) return "";
    const double limit = 1 + std::max(0.25, 5 / std::sqrt(static_cast<double>(samples)));
    if (misfit >= 1 / limit && misfit <= limit) {
      if (++sound_ >= kSound && sound_ >= high_ + low_) end_round();
      return "";
    }
    ++(misfit < 1 ? low_ : high_);
    const bool is_high = high_ > low_, is_due = is_high || low_rounds_ >= low_trial_at_;
    if (high_ + low_ > kOdd - kKept && is_due) kept_.push_back(frame());
    if (high_ + low_ < kOdd) return "";
    const Trials trials(std::move(kept_), limit, misfit_of);
    end_round();
    low_rounds_ += !is_high;
    rest_ = is_high ? kRestAfterTrial : 0;
    if (!is_due) return "";
    if (!is_high) low_trial_at_ = low_rounds_ + kTrialSpacing;
    const std::string message = is_high ? trials.why_high() : trials.why_low();
    has_warned_ = !message.empty();
    return message;
  }

 private:
  static constexpr int kSound = 4, kOdd = 14, kKept = 4, kRestAfterTrial = 1024,
                       kTrialSpacing = 256;

  void end_round() {
    sound_ = high_ = low_ = 0;
    kept_.clear();
  }

  bool has_warned_ = false;
  int sound_ = 0, high_ = 0, low_ = 0, rest_ = 0;
  long long low_rounds_ = 0, low_trial_at_ = 0;
  std::vector<KeptFrame> kept_;
};
