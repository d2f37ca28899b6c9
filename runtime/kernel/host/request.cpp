#include "host/request.h"

#include "host/error.h"

namespace otfs {
namespace {

enum class Kind { kComplex, kReal };

bool is_given(const otfs_array& array) { return array.data || array.count; }

bool holds_frames(std::size_t count, std::size_t frames, std::size_t each) {
  return count % each == 0 && count / each == frames;
}

void check_array(const char* name, const otfs_array& array, Kind kind, std::size_t frames,
                 std::size_t each, bool may_be_shared = true) {
  const auto fail = [&](const std::string& cause) { refuse(name + (": " + cause)); };
  if (!array.data) fail("is missing");
  const bool complex = array.type == OTFS_COMPLEX64 || array.type == OTFS_COMPLEX128;
  if (kind == Kind::kComplex && !complex)
    fail("its type must be OTFS_COMPLEX64 or OTFS_COMPLEX128");
  if (kind == Kind::kReal && (array.type < OTFS_FLOAT32 || array.type > OTFS_UINT8))
    fail("its type must be a real one, such as OTFS_FLOAT64");
  if (!holds_frames(array.count, frames, each) && !(may_be_shared && array.count == each)) {
    fail("has " + shown(array.count) + " elements, and needs " + shown(each) +
         " per frame for a batch of " + shown(frames));
  }
}

void check_room(const char* name, const void* data, std::size_t room, std::size_t frames,
                std::size_t each) {
  if (data && room / each < frames) {
    refuse(name + (": is " + shown(room)) + ", and the results need " + shown(each) +
           " per frame for a batch of " + shown(frames));
  }
}

std::size_t check_taps(const Model& model, const otfs_input& input, std::size_t samples) {
  if (model.family == Family::kAmp) refuse_for_amp("taps");
  if (input.path_count || is_given(input.gains) || is_given(input.delays) ||
      is_given(input.dopplers))
    refuse("channel: give paths or taps, not both");
  if (!input.tap_count || input.tap_count > static_cast<std::size_t>(model.delay_bins)) {
    refuse("taps: there are " + shown(input.tap_count) + " delays, and with M=" +
           shown(model.delay_bins) + " there must be 1 to " + shown(model.delay_bins));
  }
  if (input.tap_count > kMaxTapValues / samples)
    refuse("taps: are past the limit of " + shown(kMaxTapValues) + " values per frame");
  if (input.wrap != OTFS_WRAP_FRAME && input.wrap != OTFS_WRAP_SLOT)
    refuse("wrap: must be OTFS_WRAP_FRAME or OTFS_WRAP_SLOT, got " + shown(input.wrap));
  check_array("taps", input.taps, Kind::kComplex, input.frames, input.tap_count * samples);
  return input.tap_count * samples;
}

std::size_t check_paths(const Model& model, const otfs_input& input) {
  if (!input.path_count) refuse("channel: has no paths and no taps");
  if (input.path_count > static_cast<std::size_t>(model.max_paths)) {
    refuse("channel: has too many paths, " + shown(input.path_count) +
           ", for this model's max_paths of " + shown(model.max_paths) + "; load it with more");
  }
  if (input.wrap != OTFS_WRAP_FRAME) refuse("wrap: paths wrap around the frame; give taps instead");
  const std::size_t each = input.path_count * model.antennas;
  check_array("gains", input.gains, Kind::kComplex, input.frames, each);
  check_array("delays", input.delays, Kind::kReal, input.frames, each);
  check_array("dopplers", input.dopplers, Kind::kReal, input.frames, each);
  return each;
}

}  // namespace

Request::Request(const Model& model, const otfs_input& input, const otfs_output& output)
    : input(input), output(output), each(model) {
  const std::size_t frames = input.frames;
  if (!frames) refuse("frames: must be at least 1");
  check_array("y", input.y, Kind::kComplex, frames, each.samples, false);
  channel_values = input.tap_count || is_given(input.taps) ? check_taps(model, input, each.samples)
                                                           : check_paths(model, input);
  check_array("noise_var", input.noise_var, Kind::kReal, frames, 1);
  if (is_given(input.mask)) check_array("mask", input.mask, Kind::kReal, frames, each.symbols);
  if (is_given(input.prior)) {
    if (model.family == Family::kAmp) refuse_for_amp("a prior");
    check_array("prior", input.prior, Kind::kReal, frames, each.bits);
  }
  if (!output.bits && !output.llr && !output.symbols)
    refuse("output: give at least one of bits, llr and symbols");
  check_room("bit_count", output.bits, output.bit_count, frames, each.bits);
  check_room("bit_count", output.llr, output.bit_count, frames, each.bits);
  check_room("symbol_count", output.symbols, output.symbol_count, frames, each.symbols);
  check_room("misfit_count", output.misfit, output.misfit_count, frames, 1);
}

}  // namespace otfs
