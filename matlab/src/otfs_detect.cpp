// The MEX gateway. ../otfs_detect.m describes the call.
#include <cstdio>

#include "detectors.h"
#include "inputs.h"

namespace {

Detectors detectors;

void check(otfs_status status) {
  if (status != OTFS_OK) throw std::runtime_error(otfs_last_error());
}

otfs_array view(const std::vector<double>& values) {
  return {values.empty() ? nullptr : values.data(), values.size(), OTFS_FLOAT64};
}

otfs_array view(const std::vector<Complex>& values) {
  return {values.data(), values.size(), OTFS_COMPLEX128};
}

int as_int(std::size_t count) { return static_cast<int>(std::min<std::size_t>(count, INT32_MAX)); }

int bits_per_symbol(const otfs_detector* detector, const Options& options) {
  otfs_info info = {};
  info.struct_size = sizeof info;
  check(otfs_describe(detector, &info));
  if (options.bits_per_symbol && options.bits_per_symbol != info.bits_per_symbol) {
    refuse("Modulation", "does not match Model, which has " + std::to_string(info.bits_per_symbol) +
                             " bits per symbol");
  }
  return info.bits_per_symbol;
}

// x, bits, llr and x_mean, as far as they are wanted.
void write_results(const std::vector<float>& llr, const std::vector<std::complex<float>>& means,
                   const Grids& grids, const Constellation& qam, int wanted, mxArray** results) {
  double *re[4] = {}, *im[4] = {};
  for (int i = 0; i < wanted; ++i) {
    const bool is_grid = i == 0 || i == 3;
    results[i] = is_grid ? new_array({grids.rows, grids.columns, grids.frames}, mxCOMPLEX)
                         : new_array(llr_shape(grids, qam), mxREAL);
    re[i] = mxGetPr(results[i]), im[i] = is_grid ? mxGetPi(results[i]) : nullptr;
  }
  grids.each_symbol(grids.frames, [&](std::size_t theirs, std::size_t ours) {
    double own[6];
    bool known = false;
    for (int bit = 0; bit < qam.bits; ++bit) {
      own[qam.place[bit]] = qam.sign[bit] * llr[ours * qam.bits + bit];
      known |= own[qam.place[bit]] != 0;
    }
    const Complex x = known ? qam.point(own) : 0, mean = Complex(means[ours]) * qam.scale;
    re[0][theirs] = x.real(), im[0][theirs] = x.imag();
    for (int bit = 0; bit < qam.bits; ++bit) {
      if (re[1]) re[1][theirs * qam.bits + bit] = own[bit] < 0;
      if (re[2]) re[2][theirs * qam.bits + bit] = own[bit];
    }
    if (re[3]) re[3][theirs] = mean.real(), im[3][theirs] = mean.imag();
  });
}

// In steps of eight, so that a changing number of paths needs few detectors.
int room_for(const Channel& channel) { return as_int((channel.path_count + 7) / 8 * 8); }

otfs_input input_of(std::size_t frames, const std::vector<Complex>& y, const Channel& channel,
                    const std::vector<double>& noise_var, const std::vector<double>& mask,
                    int wrap) {
  otfs_input input = {};
  input.struct_size = sizeof input, input.frames = frames;
  input.y = view(y), input.noise_var = view(noise_var);
  input.path_count = channel.path_count, input.tap_count = channel.tap_count;
  (channel.tap_count ? input.taps : input.gains) = view(channel.gains);
  input.delays = view(channel.delays), input.dopplers = view(channel.dopplers);
  input.wrap = wrap, input.mask = view(mask);
  return input;
}

// One frame's part of values that are for each frame, or for all.
template <class T>
std::vector<T> part_of(const std::vector<T>& values, std::size_t frame, std::size_t each) {
  if (values.size() <= each) return values;
  return {values.begin() + frame * each, values.begin() + (frame + 1) * each};
}

// `spares` holds the trials' detectors, which must not push the caller's own out.
Fit misfit_of(KeptFrame frame, Options options, Detectors& spares) {
  options.model.clear(), options.bits_per_symbol = frame.bits_per_symbol;
  options.unit_power = frame.unit_power;
  const double scale = Constellation(frame.bits_per_symbol, options).scale;
  for (Complex& gain : frame.channel.gains) gain *= scale;
  const std::vector<double> noise_var = {frame.noise_var};
  const otfs_input input = input_of(1, frame.y, frame.channel, noise_var, frame.mask, options.wrap);
  std::vector<float> llr(frame.delay_bins * frame.doppler_bins * frame.bits_per_symbol);
  float misfit = 0;
  otfs_output output = {};
  output.struct_size = sizeof output, output.misfit = &misfit, output.misfit_count = 1;
  output.llr = llr.data(), output.bit_count = llr.size();
  const Detectors::Loaded& loaded = spares.get(options, as_int(frame.delay_bins),
                                               as_int(frame.doppler_bins), room_for(frame.channel));
  check(otfs_detect(loaded.detector.get(), &input, &output));
  double errors = 0, sent = 0;
  for (const double each : llr) {
    if (each != 0) errors += 1 / (1 + std::exp(std::abs(each))), ++sent;
  }
  return {misfit, sent ? errors / sent : 1};
}

// Returns the text of a warning, if there is one.
std::string detect(int wanted, mxArray** results, int count, const mxArray** given) {
  const int arrays = static_cast<int>(std::find_if(given, given + count, is_text) - given);
  if ((arrays != 3 && arrays != 5) || wanted > 5) {
    refuse("usage",
           "[x, bits, llr, x_mean, misfit] = otfs_detect(y, gains, delays, dopplers, noise_var, "
           "'Layout', ...), or otfs_detect(y, taps, noise_var, 'Layout', ...)");
  }
  const Options options(given + arrays, count - arrays);
  const Array received("y", given[0]);
  const Grids grids(received, options);
  Channel channel = arrays == 3 ? read_taps({"taps", given[1]}, grids, options)
                                : read_paths({"gains", given[1]}, {"delays", given[2]},
                                             {"dopplers", given[3]}, grids, options);
  const int max_paths = room_for(channel);
  if (max_paths > 64) refuse("gains", "there are more than 64 paths; give the channel as taps");
  Detectors::Loaded& loaded =
      detectors.get(options, as_int(grids.delay_bins()), as_int(grids.doppler_bins()), max_paths);
  otfs_detector* detector = loaded.detector.get();
  const Constellation qam(bits_per_symbol(detector, options), options);
  for (Complex& gain : channel.gains) gain *= qam.scale;

  const std::vector<Complex> y = grids.for_library(received.complexes());
  const std::vector<double> noise_var = read_noise_var({"noise_var", given[arrays - 1]}, grids);
  std::vector<double> mask, prior;
  if (options.mask) mask = read_mask({"Mask", options.mask}, grids);
  if (options.prior) prior = read_prior({"Prior", options.prior}, grids, qam);

  otfs_input input = input_of(grids.frames, y, channel, noise_var, mask, options.wrap);
  input.prior = view(prior);

  std::vector<std::complex<float>> means(grids.frames * grids.symbols);
  std::vector<float> llr(means.size() * qam.bits), misfit(grids.frames);
  otfs_output output = {};
  output.struct_size = sizeof output, output.llr = llr.data(), output.bit_count = llr.size();
  output.symbols = reinterpret_cast<float*>(means.data()), output.symbol_count = means.size();
  output.misfit = misfit.data(), output.misfit_count = misfit.size();
  check(otfs_detect(detector, &input, &output));
  write_results(llr, means, grids, qam, std::min(std::max(wanted, 1), 4), results);
  if (wanted > 4) {
    results[4] = new_array({grids.frames, 1}, mxREAL);
    std::copy(misfit.begin(), misfit.end(), mxGetPr(results[4]));
  }

  Detectors spares;
  const MisfitOf again = [&](const KeptFrame& frame) { return misfit_of(frame, options, spares); };
  const std::size_t samples = grids.symbols * grids.antennas,
                    paths = channel.path_count * grids.antennas;
  for (std::size_t i = 0; i < grids.frames; ++i) {
    const auto keep = [&] {
      Channel own = {channel.path_count, channel.tap_count,
                     part_of(channel.gains, i, paths + channel.tap_count * samples),
                     part_of(channel.delays, i, paths), part_of(channel.dopplers, i, paths)};
      for (Complex& gain : own.gains) gain /= qam.scale;
      return KeptFrame{part_of(y, i, samples),
                       own,
                       part_of(noise_var, i, 1)[0],
                       part_of(mask, i, grids.symbols),
                       grids.delay_bins(),
                       grids.doppler_bins(),
                       qam.bits,
                       options.unit_power};
    };
    // On qammod's scale a sparser constellation is the middle of a denser one, and fits it well.
    // Its frames show by their weak symbols, and count as those of an unsure detector.
    double energy = 0, sent = 0;
    for (std::size_t k = i * grids.symbols; k < (i + 1) * grids.symbols; ++k)
      energy += std::norm(means[k]), sent += means[k] != 0.0f;
    const double seen = energy < sent / 2 && misfit[i] < 2 ? 0 : misfit[i];
    const std::string warning = loaded.fit.see(seen, samples, keep, again);
    if (!warning.empty()) return warning;
  }
  // MATLAB drops an imaginary part that is all zero, which only BPSK can have by right.
  return qam.bits > 1 && !mxIsComplex(given[0]) ? "y: is real; was its imaginary part lost?" : "";
}

}  // namespace

void mexFunction(int wanted, mxArray* results[], int count, const mxArray* given[]) {
  // An error, or a warning that is made one, need not run destructors, so it comes after they have.
  char message[1024];
  bool has_failed = false;
  try {
    std::snprintf(message, sizeof message, "%s", detect(wanted, results, count, given).c_str());
  } catch (const std::exception& error) {
    std::snprintf(message, sizeof message, "%s", error.what());
    has_failed = true;
  }
  if (has_failed) mexErrMsgIdAndTxt("otfs:detect", "%s", message);
  if (*message) mexWarnMsgIdAndTxt("otfs:fit", "%s", message);
}
