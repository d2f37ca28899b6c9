// The MEX gateway. ../otfs_detect.m describes the call. These sources are plain C++14 in ASCII,
// since MATLAB's MinGW is old, and MSVC reads them in the system's code page.
#include <cstdio>
#include <cstdlib>

#include "scale.h"

namespace {

Detectors detectors;
bool has_warned_of_speed = false;

// Elsewhere the portable code is the fastest that there is.
#if defined(__x86_64__) || defined(_M_X64)
constexpr bool kIsX86 = true;
#else
constexpr bool kIsX86 = false;
#endif

const char kLayout[] = "'MN' if the rows of y are delay bins, or 'NM' if they are Doppler bins";

// These return the text of a warning, if there is one.
std::string detect_grids(int wanted, mxArray** results, int arrays, const mxArray** given,
                         const Options& options) {
  if (!options.has_layout) refuse("Layout", std::string("must be given: ") + kLayout);
  if (options.streams) refuse("Streams", "needs the channel as a matrix, with no 'Layout'");
  const Array received("y", given[0]);
  const bool is_square =
      mxGetM(given[1]) == received.count() && mxGetN(given[1]) == received.count();
  if (arrays == 3 && (is_square || mxIsSparse(given[1])))
    refuse("Layout", "is for paths or taps; leave it out if the channel is a matrix");
  const Grids grids(received, options);
  const Channel channel = arrays == 3 ? read_taps({"taps", given[1]}, grids, options)
                                      : read_paths({"gains", given[1]}, {"delays", given[2]},
                                                   {"dopplers", given[3]}, grids, options);
  const int max_paths = room_for(channel);
  if (max_paths > 64) refuse("gains", "there are more than 64 paths; give the channel as taps");
  Detectors::Loaded& loaded =
      detectors.get(options, as_int(grids.delay_bins()), as_int(grids.doppler_bins()), max_paths);
  otfs_detector* detector = loaded.detector.get();
  const Constellation qam(bits_per_symbol(detector, options), options);

  const std::vector<Complex> y = grids.for_library(received.complexes());
  const std::vector<double> noise_var =
      read_noise_var({"noise_var", given[arrays - 1]}, grids.frames);
  std::vector<double> mask, prior;
  if (options.mask) mask = read_mask({"Mask", options.mask}, grids);
  if (options.prior) prior = read_prior({"Prior", options.prior}, grids, qam);

  const Batch batch{grids.frames, grids.symbols, y, channel, noise_var, mask, prior};
  const Results found = run(detector, batch, qam, options);
  write_results(found, grids, qam, wanted, results);
  return found.warning;
}

// The shape of x. Each column of y is a frame, unless y is one row, or one grid for a square H.
Grids symbols_for(const Array& y, const Array& h) {
  const std::size_t rows = h.shape[0], columns = h.shape[1];
  if (y.shape.size() == 2 && y.shape[0] == rows) return {columns, y.shape[1]};
  if (y.has({1, rows})) return {1, columns};
  if (y.shape.size() == 2 && y.count() == rows && rows == columns) return {y.shape[0], y.shape[1]};
  refuse("y", "must have a row for each of the " + std::to_string(rows) +
                  " rows of H, as y(:) does for one frame; got " + shown(y.shape) +
                  ". If the channel is taps, give 'Layout': " + kLayout);
}

std::string detect_matrix(int wanted, mxArray** results, const mxArray** given, Options options) {
  if (!options.grid_option.empty())
    refuse(options.grid_option,
           std::string("is for paths or taps, which need 'Layout': ") + kLayout);
  const Array received("y", given[0]), h("H", given[1], true);
  const Grids grids = symbols_for(received, h);
  const std::size_t columns = h.shape[1], frames = grids.symbols / columns;
  if (h.shape.size() == 3 && h.shape[2] != frames)
    h.fail_shape("one matrix, or one for each of the " + std::to_string(frames) + " frames");
  const Channel channel = read_matrix(h);
  Detectors::Loaded& loaded = detectors.get(options, 0, 0, 0, (h.shape[0] << 32) + columns);
  const int bits = bits_per_symbol(loaded.detector.get(), options);

  const std::vector<Complex> y = received.complexes();
  const std::vector<double> noise_var = read_noise_var({"noise_var", given[2]}, frames);
  std::vector<double> mask, prior;
  if (options.mask) {
    const Array cells("Mask", options.mask);
    if (cells.count() != columns && !cells.has({columns, frames}))
      cells.fail_shape("a value for each column of H, for all frames or for each");
    mask = cells.reals();
  }
  if (options.prior) prior = read_prior({"Prior", options.prior}, grids, {bits, options});

  const Batch batch{frames, columns, y, channel, noise_var, mask, prior};
  const Results found = options.has_unit_power || options.symbol_energy
                            ? run(loaded.detector.get(), batch, {bits, options}, options)
                            : run_on_either_scale(loaded, batch, bits, options);
  write_results(found, grids, {bits, options}, wanted, results);
  return found.warning;
}

std::string detect(int wanted, mxArray** results, int count, const mxArray** given) {
  const int arrays = static_cast<int>(std::find_if(given, given + count, is_text) - given);
  if ((arrays != 3 && arrays != 5) || wanted > 5) {
    refuse("usage",
           "[x, bits, llr, x_mean, misfit] = otfs_detect(y, H, noise_var, ...), or otfs_detect(y, "
           "gains, delays, dopplers, noise_var, 'Layout', ...), or otfs_detect(y, taps, noise_var, "
           "'Layout', ...)");
  }
  const Options options(given + arrays, count - arrays);
  return arrays == 3 && !options.has_layout ? detect_matrix(wanted, results, given, options)
                                            : detect_grids(wanted, results, arrays, given, options);
}

// `clear otfs_detect` calls this. Destructors would be too late to unload a DLL.
void forget_all() {
  detectors = {};
  has_warned_of_speed = false;
  release_api();
}

// The library says this on standard error, which MATLAB's desktop does not show.
void warn_once_if_slow() {
  if (!kIsX86 || has_warned_of_speed || detectors.instruction_set() != "portable") return;
  has_warned_of_speed = true;
  const char* asked = std::getenv("OTFS_INSTRUCTION_SET");
  if (asked && *asked) return;
  mexWarnMsgIdAndTxt("otfs:speed", "%s",
                     "the detector runs its much slower portable code, because this CPU or virtual "
                     "machine does not offer AVX2 and FMA");
}

}  // namespace

void mexFunction(int wanted, mxArray* results[], int count, const mxArray* given[]) {
  mexAtExit(forget_all);
  // An error, or a warning that is made one, need not run destructors, so it comes after they have.
  char message[1024];
  bool has_failed = false;
  try {
    std::snprintf(message, sizeof message, "%s", detect(wanted, results, count, given).c_str());
  } catch (const std::exception& error) {
    std::snprintf(message, sizeof message, "%s", error.what());
    has_failed = true;
  }
  if (has_failed) raise_error("otfs:detect", message);
  warn_once_if_slow();
  if (*message) mexWarnMsgIdAndTxt("otfs:fit", "%s", message);
}
