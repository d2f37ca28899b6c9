// Calls of the C library, and their results as MATLAB's arrays.
#pragma once

#include "advice.h"
#include "detectors.h"
#include "inputs.h"

inline otfs_array view(const std::vector<double>& values) {
  return {values.empty() ? nullptr : values.data(), values.size(), OTFS_FLOAT64};
}

inline otfs_array view(const std::vector<Complex>& values) {
  return {values.data(), values.size(), OTFS_COMPLEX128};
}

inline int as_int(std::size_t count) {
  return static_cast<int>(std::min<std::size_t>(count, INT32_MAX));
}

inline int bits_per_symbol(const otfs_detector* detector, const Options& options) {
  const otfs_info info = describe(detector);
  if (options.bits_per_symbol && options.bits_per_symbol != info.bits_per_symbol) {
    refuse("Modulation", "does not match Model, which has " + std::to_string(info.bits_per_symbol) +
                             " bits per symbol");
  }
  return info.bits_per_symbol;
}

inline otfs_array view(const std::vector<std::int64_t>& values) {
  return {values.empty() ? nullptr : values.data(), values.size(), OTFS_INT64};
}

// In steps of eight, so that a changing number of paths needs few detectors.
inline int room_for(const Channel& channel) { return as_int((channel.path_count + 7) / 8 * 8); }

// The frames of a call, as the library takes them.
struct Batch {
  std::size_t frames, symbols;  // `symbols` is for one frame
  const std::vector<Complex>& y;
  const Channel& channel;
  const std::vector<double>&noise_var, &mask, &prior;
};

struct Results {
  std::vector<std::complex<float>> means;
  std::vector<float> llr, misfit;
  std::string warning;  // if there is one
};

// The library's symbols have unit energy, so it gets y and the noise on their scale.
inline Results run(otfs_detector* detector, const Batch& batch, const Constellation& qam,
                   const Options& options) {
  std::vector<Complex> y = batch.y;
  std::vector<double> noise_var = batch.noise_var;
  for (Complex& each : y) each /= qam.scale;
  for (double& each : noise_var) each /= each < 0 ? 1 : qam.scale * qam.scale;  // as it is refused
  Results found;
  found.means.resize(batch.frames * batch.symbols);
  found.misfit.resize(batch.frames);
  found.llr.resize(found.means.size() * qam.bits);
  otfs_output output = {};
  output.struct_size = sizeof output;
  output.llr = found.llr.data();
  output.bit_count = found.llr.size();
  output.symbols = reinterpret_cast<float*>(found.means.data());
  output.symbol_count = found.means.size();
  output.misfit = found.misfit.data();
  output.misfit_count = found.misfit.size();
  otfs_warning warning = {};
  output.warning = &warning;
  const Channel& channel = batch.channel;
  const auto fill = [&](auto& input) {
    input.struct_size = sizeof input;
    input.frames = batch.frames;
    input.y = view(y);
    input.noise_var = view(noise_var);
    input.mask = view(batch.mask);
    input.prior = view(batch.prior);
    return &input;
  };
  if (channel.columns) {
    otfs_matrix_input input = {};
    input.rows = batch.y.size() / batch.frames;
    input.columns = channel.columns;
    input.order = OTFS_BY_COLUMNS;
    input.streams = options.streams;
    input.values = view(channel.gains);
    input.starts = view(channel.starts);
    input.indices = view(channel.rows);
    check(api().detect_matrix(detector, fill(input), &output));
    found.warning = advice(warning, qam);
    return found;
  }
  otfs_input input = {};
  input.path_count = channel.path_count;
  input.tap_count = channel.tap_count;
  (channel.tap_count ? input.taps : input.gains) = view(channel.gains);
  input.delays = view(channel.delays);
  input.dopplers = view(channel.dopplers);
  input.wrap = options.wrap;
  check(api().detect(detector, fill(input), &output));
  found.warning = advice(warning, qam);
  return found;
}

// x, bits, llr, x_mean and misfit, as far as they are wanted.
inline void write_results(const Results& found, const Grids& grids, const Constellation& qam,
                          int wanted, mxArray** results) {
  const auto& llr = found.llr;
  const auto& means = found.means;
  if (wanted > 4) {
    results[4] = new_array({found.misfit.size(), 1}, mxREAL);
    std::copy(found.misfit.begin(), found.misfit.end(), mxGetPr(results[4]));
  }
  double *re[4] = {}, *im[4] = {};
  for (int i = 0; i < std::min(std::max(wanted, 1), 4); ++i) {
    const bool is_grid = i == 0 || i == 3;
    results[i] = is_grid ? new_array({grids.rows, grids.columns, grids.frames}, mxCOMPLEX)
                         : new_array(llr_shape(grids, qam), mxREAL);
    re[i] = mxGetPr(results[i]);
    im[i] = is_grid ? mxGetPi(results[i]) : nullptr;
  }
  grids.each_symbol(grids.frames, [&](std::size_t theirs, std::size_t ours) {
    double own[kMostBits];
    bool known = false;
    for (int bit = 0; bit < qam.bits; ++bit) {
      own[qam.place[bit]] = qam.sign[bit] * llr[ours * qam.bits + bit];
      known |= own[qam.place[bit]] != 0;
    }
    const Complex x = known ? qam.point(own) : 0;
    const Complex mean = Complex(means[ours]) * qam.scale;
    re[0][theirs] = x.real();
    im[0][theirs] = x.imag();
    for (int bit = 0; bit < qam.bits; ++bit) {
      if (re[1]) re[1][theirs * qam.bits + bit] = own[bit] < 0;
      if (re[2]) re[2][theirs * qam.bits + bit] = own[bit];
    }
    if (re[3]) {
      re[3][theirs] = mean.real();
      im[3][theirs] = mean.imag();
    }
  });
}
