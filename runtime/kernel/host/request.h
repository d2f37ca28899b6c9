// A caller's batch, with its counts and types checked against a model. Staging checks the values.
#pragma once

#include <algorithm>
#include <cmath>

#include "kernel.h"
#include "otfs.h"

namespace otfs {

// How many elements one frame has in each kind of array.
struct FrameCounts {
  std::size_t symbols, bits, samples;

  explicit FrameCounts(const Model& model)
      : symbols(static_cast<std::size_t>(model.delay_bins) * model.doppler_bins),
        bits(symbols * model.axes * model.axis_bits),
        samples(symbols * model.antennas) {}
};

// The misfit that a right frame stays within: five deviations, and what a detector's errors add.
inline double misfit_limit(std::size_t samples) {
  return 1 + std::max(0.25, 5 / std::sqrt(static_cast<double>(samples)));
}

struct Request {
  // Throws std::invalid_argument.
  Request(const Model& model, const otfs_input& input, const otfs_output& output);

  const otfs_input& input;
  const otfs_output& output;
  FrameCounts each;
  std::size_t channel_values;  // the gains or the taps of one frame
  bool has_symbols = false;    // as in FrameIo
};

struct MatrixRequest {
  // Throws std::invalid_argument. It checks a sparse matrix's indices too.
  MatrixRequest(const Model& model, const otfs_matrix_input& input, const otfs_output& output);

  const otfs_matrix_input& input;
  const otfs_output& output;
  int streams;
  std::size_t bits;    // of one frame
  std::size_t stored;  // the values of one frame's matrix
  bool is_shared;      // all frames have the same matrix and mask
};

}  // namespace otfs
