#include "host/seen_frame.h"

namespace otfs {
namespace {

otfs_array part_of(const otfs_array& array, std::size_t frame, std::size_t count) {
  if (!array.data) return {};
  constexpr std::size_t kBytes[] = {0, 8, 16, 4, 8, 4, 8, 1};  // of each otfs_type
  const std::size_t first = array.count == count ? 0 : frame * count;
  return {static_cast<const char*>(array.data) + first * kBytes[array.type], count, array.type};
}

double energy_of(const otfs_array& array) {
  double total = 0;
  Part("", array, 0, array.count).with_pairs([&](const auto* parts) {
    for (std::size_t i = 0; i < 2 * array.count; ++i) total += 1.0 * parts[i] * parts[i];
  });
  return total;
}

// Whether any value has a real part, or for an `axis` of one an imaginary part.
bool uses_axis(const otfs_array& array, int axis) {
  bool is_used = false;
  Part("", array, 0, array.count).with_pairs([&](const auto* parts) {
    for (std::size_t i = 0; i < array.count && !is_used; ++i) is_used = parts[2 * i + axis] != 0;
  });
  return is_used;
}

}  // namespace

SeenFrame::SeenFrame(const Request& request, std::size_t frame)
    : samples(request.each.samples), symbols(request.each.symbols), grid(&request.input) {
  const std::size_t values = request.channel_values;
  y = part_of(grid->y, frame, samples), noise_var = part_of(grid->noise_var, frame, 1);
  mask = part_of(grid->mask, frame, symbols),
  prior = part_of(grid->prior, frame, request.each.bits);
  channel = part_of(grid->tap_count ? grid->taps : grid->gains, frame, values);
  delays = part_of(grid->delays, frame, values), dopplers = part_of(grid->dopplers, frame, values);
}

SeenFrame::SeenFrame(const MatrixRequest& request, std::size_t frame)
    : samples(request.input.rows), symbols(request.input.columns), matrix(&request.input) {
  y = part_of(matrix->y, frame, samples), noise_var = part_of(matrix->noise_var, frame, 1);
  mask = part_of(matrix->mask, frame, symbols), prior = part_of(matrix->prior, frame, request.bits);
  channel = request.stored ? part_of(matrix->values, frame, request.stored) : otfs_array{};
}

double SeenFrame::channel_energy() const {
  return energy_of(channel) / (grid && grid->path_count ? 1 : symbols);
}

double SeenFrame::received_energy() const { return energy_of(y); }

double SeenFrame::sent_symbols() const {
  double count = mask.data ? 0 : symbols;
  for (std::size_t i = 0; i < mask.count; ++i) count += Part("mask", mask, 0, symbols).real(i);
  return count;
}

// One sample with no noise may be real by chance.
bool SeenFrame::has_lost_imaginary_part(const Model& model) const {
  return samples > 1 && !uses_axis(y, 1) && uses_axis(y, 0) &&
         (uses_axis(channel, 1) || (model.axes == 2 && uses_axis(channel, 0)));
}

}  // namespace otfs
