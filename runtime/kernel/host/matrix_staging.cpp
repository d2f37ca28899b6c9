#include "host/matrix_staging.h"

#include "host/values.h"

namespace otfs {
namespace {

constexpr double kLargest = 1e15;  // far past what the kernel clips, and with a finite square

// The mean level on one axis, whose bits' LLRs lie `axes` apart.
float prior_mean(const Model& model, const float* llr) {
  double mean = 0;
  for (int s = 0; s < model.level_count; ++s) {
    double chance = 1;
    for (int bit = 0; bit < model.axis_bits; ++bit)
      chance *= 0.5 + (label(model.level_count, s, bit) ? -0.5 : 0.5) *
                          std::tanh(llr[bit * model.axes] / 2.0);
    mean += chance * model.levels[s];
  }
  return static_cast<float>(mean);
}

}  // namespace

FrameIo MatrixStaging::read(const InstructionSet& set, const MatrixRequest& request,
                            const PreparedMatrix& prepared, std::size_t frame) {
  const otfs_matrix_input& in = request.input;
  const std::size_t nodes = prepared.matrix.columns, width = request.bits / in.columns;
  const Part y("y", in.y, frame, in.rows);
  const double loudest = y.checked_peak(set);
  const double noise_level = std::sqrt(read_noise_var({"noise_var", in.noise_var, frame, 1}));
  // With no column to set the scale, only the misfit is left, and any scale gives that.
  const double wanted = nodes ? prepared.scale : 1 / std::max({loudest, noise_level, 1e-300});
  const double scale = std::min(wanted, kLargest / std::max({loudest, noise_level, 1e-290}));
  grow(y_, 2 * in.rows), grow(node_llr_, nodes * width), grow(node_symbols_, 2 * nodes);

  FrameIo io{};
  io.matrix = &prepared.matrix, io.y = y.scaled(scale, y_.data());
  io.noise_var = static_cast<float>((noise_level * scale) * (noise_level * scale));
  io.llr = node_llr_.data(), io.symbols = node_symbols_.data();
  io.misfit = request.output.misfit ? request.output.misfit + frame : nullptr;
  if (!nodes && io.misfit) {
    double energy = 0;
    for (std::size_t i = 0; i < 2 * in.rows; ++i) energy += y_[i] * y_[i];
    *io.misfit = static_cast<float>(energy / in.rows / std::max(io.noise_var, kMinNoise));
  }
  if (!in.prior.data) return io;
  grow(prior_, request.bits), node_prior_.assign(nodes * width, 0);
  read_prior({"prior", in.prior, frame, request.bits}, prior_.data());
  for (std::size_t column = 0; column < in.columns; ++column) {
    const int node = prepared.nodes[column];
    if (node >= 0) std::copy_n(&prior_[column * width], width, &node_prior_[node * width]);
  }
  io.prior = node_prior_.data();
  return io;
}

void MatrixStaging::finish(const Model& model, const MatrixRequest& request,
                           const PreparedMatrix& prepared, std::size_t frame) {
  const otfs_output& out = request.output;
  const std::size_t columns = request.input.columns, width = request.bits / columns;
  if (!out.llr) grow(llr_, request.bits);
  if (!out.symbols) grow(symbols_, 2 * columns);
  float* const llr = out.llr ? out.llr + frame * request.bits : llr_.data();
  float* const symbols = out.symbols ? out.symbols + 2 * frame * columns : symbols_.data();
  std::fill_n(llr, request.bits, 0.0f), std::fill_n(symbols, 2 * columns, 0.0f);
  for (std::size_t column = 0; column < columns; ++column) {
    const int node = prepared.nodes[column];
    if (node >= 0) {
      std::copy_n(&node_llr_[node * width], width, llr + column * width);
      std::copy_n(&node_symbols_[2 * node], 2, symbols + 2 * column);
    } else if (node == PreparedMatrix::kEmpty && request.input.prior.data) {
      std::copy_n(&prior_[column * width], width, llr + column * width);
      for (int axis = 0; axis < model.axes; ++axis)
        symbols[2 * column + axis] = prior_mean(model, &prior_[column * width + axis]);
    }
  }
  finish_results(llr, request.bits, symbols, columns,
                 out.bits ? out.bits + frame * request.bits : nullptr);
}

}  // namespace otfs
