#include "host/fit_trials.h"

#include <complex>

#include "host/runner.h"

namespace otfs {
namespace {

constexpr double kSureBer = 0.02;  // the LLRs expect more with a wrong constellation, at any SNR
// A noise_var above the first share of y's power may be in dB. It is tried this many times lower.
constexpr double kSuspectNoise = 0.1, kLessNoise = 30;
constexpr double kEnergyError = 2;  // within which the power of y shows that of the symbols

// Of the constellation whose levels are ±1, ±3 and so on.
double qammod_energy(int bits) { return bits == 1 ? 1 : 2 * ((1 << bits) - 1) / 3.0; }

// A way to read the frame.
struct Reading {
  int bits;
  double energy = 1;  // of the symbols
  double noise_factor = 1, doppler_factor = 1;
  // For a grid, y and the mask are transposed, and M and N may change places. For a matrix, it is.
  bool transposes = false, swaps_sizes = false;
  bool conjugates = false;  // y, which is as good as the channel
};

class Trials {
 public:
  Trials(const Model& model, const std::string& set, const SeenFrame& frame, otfs_warning& warning)
      : model_(model),
        set_(set),
        frame_(frame),
        warning_(warning),
        bits_(model.axes * model.axis_bits),
        energy_((frame.received_energy() - frame.noise() * frame.samples) /
                (frame.channel_energy() * frame.sent_symbols())) {}

  void explain_unsure() {
    Reading quieter{bits_};
    quieter.noise_factor = 1 / kLessNoise;
    const double power = frame_.received_energy() / frame_.samples;
    if (frame_.noise() > kSuspectNoise * power && fits(quieter)) {
      name(OTFS_CAUSE_NOISE, 0, "noise_var is in dB, or is an SNR",
           "it must be the linear variance");
    } else {
      finds_modulation(true);
    }
  }

  void explain_high() {
    // A hard frame can defeat a detector with nothing else amiss.
    if (fits({bits_})) return warning_ = {}, void(finds_modulation(true));
    const double theirs = qammod_energy(bits_);
    if (finds_scale(theirs, false) || finds_scale(1 / theirs, true) || finds_misreading() ||
        finds_modulation(true))
      return;
    // A denser constellation fits much that is none, so it comes last.
    if (!finds_scale(energy_, true) && !was_sure_) finds_modulation(false);
  }

 private:
  bool name(int cause, double value, const std::string& finding, const std::string& remedy) {
    const std::string start = warning_.cause
                                  ? warning_.text
                                  : "the detector is unsure of a frame that it could read "
                                    "in another way";
    warning_.cause = cause, warning_.value = value;
    std::snprintf(warning_.text, sizeof warning_.text, "%s. Likely cause: %s", start.c_str(),
                  finding.c_str());
    std::snprintf(warning_.remedy, sizeof warning_.remedy, "%s", remedy.c_str());
    return true;
  }

  bool finds_scale(double energy, bool surely) {
    if (energy == 1 || !fits({bits_, energy}, surely)) return false;
    char shown_energy[32];
    std::snprintf(shown_energy, sizeof shown_energy, "%.3g", energy);
    const std::string gains = frame_.matrix ? "h" : "the gains";
    return name(OTFS_CAUSE_SCALE, energy,
                energy == qammod_energy(bits_)
                    ? "the symbols are on qammod's scale of -3, -1, 1, 3 and so on"
                    : "the channel is not on the scale of y",
                "multiply " + gains + " by sqrt(" + shown_energy + ")");
  }

  bool finds_misreading() {
    Reading turned{bits_};
    turned.transposes = true;
    if (frame_.matrix) {
      if (frame_.samples != frame_.symbols) return false;
      if (fits(turned))
        return name(OTFS_CAUSE_TRANSPOSE, 0, "h is transposed", "give its transpose");
      turned.conjugates = true;
      return fits(turned) &&
             name(OTFS_CAUSE_TRANSPOSE, 0, "h is the adjoint", "give its conjugate transpose");
    }
    if (fits(turned) || (turned.swaps_sizes = true, fits(turned)))
      return name(OTFS_CAUSE_AXES, 0, "y's axes are the other way round",
                  "they must be Doppler by delay");
    const double slots = model_.doppler_bins;
    const struct {
      double factor;
      const char *finding, *remedy;
    } units[] = {{-1, "the Doppler sign is the opposite one", "negate the dopplers"},
                 {slots, "the Doppler unit is subcarrier spacings", "multiply the dopplers by N"},
                 {slots * model_.delay_bins, "the Doppler unit is turns per sample",
                  "multiply the dopplers by M*N"}};
    for (const auto& [factor, finding, remedy] : units) {
      Reading scaled{bits_};
      scaled.doppler_factor = factor;
      if (frame_.dopplers.data && fits(scaled))
        return name(OTFS_CAUSE_DOPPLER, factor, finding, remedy);
    }
    return false;
  }

  // With the same energy, or on qammod's scale with the same gap between levels.
  bool finds_modulation(bool sparser) {
    for (const Modulation& other : kModulations) {
      if (other.bits == bits_ || (other.bits < bits_) != sparser) continue;
      const double energy = qammod_energy(other.bits) / qammod_energy(bits_);
      if (!fits({other.bits}, sparser) && !fits({other.bits, energy}, sparser)) continue;
      const std::string finding = std::string("the modulation is ") + other.name;
      return name(OTFS_CAUSE_MODULATION, other.bits,
                  sparser ? finding : finding + ", or else the channel or noise_var is inexact",
                  std::string("detect it as ") + other.name);
    }
    return false;
  }

  bool fits(const Reading& reading, bool surely = false) {
    const double off = reading.energy / energy_;
    if (reading.energy != 1 && !(off > 1 / kEnergyError && off < kEnergyError)) return false;
    try {
      const bool is_within = misfit(reading) <= misfit_limit(frame_.samples);
      const bool is_sure = are_sure(llr_.data(), llr_.size());
      if (!trials_++) was_sure_ = is_sure;
      return is_within && (is_sure || !surely);
    } catch (const std::invalid_argument&) {  // The frame cannot be meant in that way.
      return false;
    }
  }

  // With a noise no lower than a harmless residual. It leaves the LLRs in `llr_`.
  float misfit(const Reading& reading) {
    const std::size_t size = model_.delay_bins, slots = model_.doppler_bins, cells = frame_.symbols;
    const auto source = [&](std::size_t i) {
      if (!reading.transposes || frame_.matrix) return i;
      const std::size_t width = reading.swaps_sizes ? slots : size, cell = i % cells;
      return i - cell + cell % width * (cells / width) + cell / width;
    };
    std::vector<std::complex<double>> y(frame_.samples);
    Part("y", frame_.y, 0, y.size()).with_pairs([&](const auto* parts) {
      for (std::size_t i = 0; i < y.size(); ++i) {
        const std::complex<double> value(parts[2 * source(i)], parts[2 * source(i) + 1]);
        y[i] = (reading.conjugates ? std::conj(value) : value) / std::sqrt(reading.energy);
      }
    });
    std::vector<double> mask(frame_.mask.count), dopplers(frame_.dopplers.count);
    for (std::size_t i = 0; i < mask.size(); ++i)
      mask[i] = Part("mask", frame_.mask, 0, cells).real(source(i));
    for (std::size_t i = 0; i < dopplers.size(); ++i)
      dopplers[i] =
          Part("dopplers", frame_.dopplers, 0, dopplers.size()).real(i) * reading.doppler_factor;

    const auto has_bits = [&](const Modulation& each) { return each.bits == reading.bits; };
    Spec spec =
        plain_spec(std::find_if(kModulations, std::end(kModulations), has_bits)->name,
                   model_.delay_bins, model_.doppler_bins, model_.antennas, model_.max_paths);
    if (reading.swaps_sizes) std::swap(spec.delay_bins, spec.doppler_bins);
    Runner runner(spec, set_);
    const double harmless =
        harmless_residual(runner.model()) * frame_.received_energy() / y.size() / reading.energy;
    const double noise = std::max(frame_.noise() * reading.noise_factor / reading.energy,
                                  harmless / misfit_limit(y.size()));
    const auto view = [](const std::vector<double>& values) {
      return values.empty() ? otfs_array{} : otfs_array{values.data(), values.size(), OTFS_FLOAT64};
    };
    const auto changed = [&](auto input) {
      input.frames = 1, input.y = {y.data(), y.size(), OTFS_COMPLEX128};
      input.noise_var = {&noise, 1, OTFS_FLOAT64}, input.mask = view(mask), input.prior = {};
      return input;
    };
    float found = 0;
    llr_.resize(cells * reading.bits);
    otfs_output output{};
    output.llr = llr_.data(), output.bit_count = llr_.size();
    output.misfit = &found, output.misfit_count = 1;
    if (frame_.matrix) {
      otfs_matrix_input input = changed(*frame_.matrix);
      input.values = frame_.channel, input.order ^= reading.transposes;
      runner.run(MatrixRequest(runner.model(), input, output), 1);
    } else {
      otfs_input input = changed(*frame_.grid);
      (input.tap_count ? input.taps : input.gains) = frame_.channel;
      input.delays = frame_.delays, input.dopplers = view(dopplers);
      runner.run(Request(runner.model(), input, output), 0, 1, 1);
    }
    return found;
  }

  const Model& model_;
  const std::string& set_;
  const SeenFrame& frame_;
  otfs_warning& warning_;
  const int bits_;
  const double energy_;  // of the symbols, by the power of y
  int trials_ = 0;
  bool was_sure_ = false;  // in the first trial
  std::vector<float> llr_;
};

}  // namespace

bool are_sure(const float* llr, std::size_t count) {
  double errors = 0, sent = 0;
  for (std::size_t i = 0; i < count; ++i) {
    if (llr[i] != 0) errors += 1 / (1 + std::exp(std::abs(llr[i]))), ++sent;
  }
  return errors <= kSureBer * sent;
}

otfs_warning plain_warning(const SeenFrame& frame, double misfit) {
  otfs_warning warning{};
  warning.cause = OTFS_CAUSE_UNKNOWN;
  std::snprintf(
      warning.text, sizeof warning.text,
      "a frame leaves a residual of %.3g times noise_var, so its bits are not to be trusted",
      misfit);
  std::snprintf(
      warning.remedy, sizeof warning.remedy,
      "look for an inexact %s; `otfs-deploy detect` can find the convention from a saved frame",
      frame.matrix ? "h, an understated noise_var, or empty symbols and pilots, which need a mask"
                   : "channel, an understated noise_var, a pilot that is left in y, or another "
                     "Doppler phase, guard or transform");
  return warning;
}

void seek_cause(const Model& model, const std::string& set, const SeenFrame& frame, bool is_high,
                otfs_warning& warning) {
  if (frame.samples < kTellingSamples) return;
  Trials trials(model, set, frame, warning);
  is_high ? trials.explain_high() : trials.explain_unsure();
}

}  // namespace otfs
