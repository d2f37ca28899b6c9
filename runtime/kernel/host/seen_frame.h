// One frame of a request, on a grid or through a matrix, as the fit check looks at it.
#pragma once

#include "host/request.h"
#include "host/values.h"

namespace otfs {

struct SeenFrame {
  SeenFrame(const Request& request, std::size_t frame);
  SeenFrame(const MatrixRequest& request, std::size_t frame);

  double noise() const { return Part("noise_var", noise_var, 0, 1).real(0); }
  // What is received of one symbol, on average.
  double channel_energy() const;
  double received_energy() const;
  double sent_symbols() const;
  bool has_lost_imaginary_part(const Model& model) const;

  // The arrays hold this frame alone. `channel` is the gains, the taps or the matrix's values.
  otfs_array y, noise_var, mask, prior, channel, delays{}, dopplers{};
  std::size_t samples, symbols;
  // One of these is given, for the other fields of the call.
  const otfs_input* grid = nullptr;
  const otfs_matrix_input* matrix = nullptr;
};

}  // namespace otfs
