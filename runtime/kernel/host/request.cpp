#include "host/request.h"

#include <algorithm>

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

void check_outputs(const otfs_output& output, std::size_t frames, std::size_t bits,
                   std::size_t symbols) {
  if (!output.bits && !output.llr && !output.symbols)
    refuse("output: give at least one of bits, llr and symbols");
  check_room("bit_count", output.bits, output.bit_count, frames, bits);
  check_room("bit_count", output.llr, output.bit_count, frames, bits);
  check_room("symbol_count", output.symbols, output.symbol_count, frames, symbols);
  check_room("misfit_count", output.misfit, output.misfit_count, frames, 1);
}

template <class Whole>
void check_indices(const otfs_matrix_input& input, std::size_t lines, std::size_t length) {
  const auto* starts = static_cast<const Whole*>(input.starts.data);
  const auto* indices = static_cast<const Whole*>(input.indices.data);
  if (starts[0] || starts[lines] != static_cast<Whole>(input.indices.count) ||
      !std::is_sorted(starts, starts + lines + 1))
    refuse("h: its starts must rise from 0 to the number of its indices");
  for (std::size_t line = 0; line < lines; ++line) {
    for (Whole at = starts[line], last = -1; at < starts[line + 1]; last = indices[at++]) {
      if (indices[at] <= last || indices[at] >= static_cast<Whole>(length))
        refuse("h: the indices of a row or column must rise, from 0 to " + shown(length - 1));
    }
  }
}

void check_pattern(const otfs_matrix_input& input) {
  const bool by_rows = input.order == OTFS_BY_ROWS;
  const std::size_t lines = by_rows ? input.rows : input.columns,
                    length = by_rows ? input.columns : input.rows;
  const int type = input.starts.type;
  if (!input.starts.data || input.starts.count != lines + 1)
    refuse("starts: must have " + shown(lines + 1) + " elements");
  if (input.indices.count && !input.indices.data) refuse("indices: is missing");
  if ((type != OTFS_INT32 && type != OTFS_INT64) ||
      (input.indices.count && input.indices.type != type))
    refuse("starts and indices: must both be OTFS_INT32, or both OTFS_INT64");
  type == OTFS_INT32 ? check_indices<std::int32_t>(input, lines, length)
                     : check_indices<std::int64_t>(input, lines, length);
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
  check_outputs(output, frames, each.bits, each.symbols);
}

MatrixRequest::MatrixRequest(const Model& model, const otfs_matrix_input& input,
                             const otfs_output& output)
    : input(input), output(output), streams(input.streams ? input.streams : 1) {
  const std::size_t frames = input.frames, rows = input.rows, columns = input.columns;
  if (model.family == Family::kAmp) refuse_for_amp("a matrix");
  if (!frames) refuse("frames: must be at least 1");
  if (!rows || !columns || rows > kMaxSymbols || columns > kMaxSymbols) {
    refuse("h: is " + shown(rows) + " by " + shown(columns) + ", and each side must be from 1 to " +
           shown(kMaxSymbols));
  }
  if (columns % check_count("streams", streams, 1, kMaxStreams))
    refuse("streams: " + shown(streams) + " does not divide the " + shown(columns) + " columns");
  if (input.order != OTFS_BY_ROWS && input.order != OTFS_BY_COLUMNS)
    refuse("order: must be OTFS_BY_ROWS or OTFS_BY_COLUMNS, got " + shown(input.order));
  const bool is_sparse = is_given(input.starts) || is_given(input.indices);
  const double size = is_sparse ? input.indices.count : static_cast<double>(rows) * columns;
  if (size > OTFS_MAX_MATRIX_VALUES) {
    refuse("h: holds " + shown(size) + " values, past the limit of " +
           shown(OTFS_MAX_MATRIX_VALUES) + (is_sparse ? "" : "; give it as a sparse matrix"));
  }
  stored = static_cast<std::size_t>(size), bits = columns * model.axes * model.axis_bits;
  if (is_sparse) check_pattern(input);
  if (stored) check_array("h", input.values, Kind::kComplex, frames, stored);
  check_array("y", input.y, Kind::kComplex, frames, rows, false);
  check_array("noise_var", input.noise_var, Kind::kReal, frames, 1);
  if (is_given(input.mask)) check_array("mask", input.mask, Kind::kReal, frames, columns);
  if (is_given(input.prior)) check_array("prior", input.prior, Kind::kReal, frames, bits);
  check_outputs(output, frames, bits, columns);
  is_shared = (!stored || input.values.count == stored) && input.mask.count <= columns;
}

}  // namespace otfs
