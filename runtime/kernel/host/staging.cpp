#include "host/staging.h"

#include "host/values.h"

namespace otfs {
namespace {

constexpr double kWidestScale = 1e20;  // within which no value that counts is denormal

const std::int32_t* read_delays(const Part& part, int size, std::int32_t* out) {
  return part.converted(
      out, [=](double v) { return v >= 0 && v <= size - 1 && v == static_cast<int>(v); },
      [=](double v) {
        if (v < 0) return "must not be negative, got " + shown(v);
        if (v != std::floor(v)) {
          return "must be whole samples, got " + shown(v) +
                 (v < 1e-3 ? "; they look like seconds, so multiply them by the sample rate"
                           : "; give taps");
        }
        return shown(v) + " is too large; with M=" + shown(size) + " the limit is " +
               shown(size - 1) + " samples";
      });
}

const float* read_dopplers(const Part& part, int slots, float* out) {
  return part.converted(
      out, [=](double v) { return std::fabs(v) <= slots; },
      [=](double v) {
        return shown(v) + " is too large; with N=" + shown(slots) + " the limit is " +
               shown(slots) + " bins either way (bins = Hz * N / subcarrier spacing)";
      });
}

}  // namespace

int longest_delay(const Model& model, const Request& request, std::size_t frame) {
  if (request.input.tap_count) return static_cast<int>(request.input.tap_count) - 1;
  std::int32_t delays[kMaxPaths * kMaxAntennas];
  read_delays({"delays", request.input.delays, frame, request.channel_values}, model.delay_bins,
              delays);
  return *std::max_element(delays, delays + request.channel_values);
}

void Staging::make_room(const Request& request) {
  const FrameCounts& each = request.each;
  grow(y_, 2 * each.samples);
  // Floats are seldom copied, but whether a call allocates must not depend on its values.
  grow(channel_, 2 * request.channel_values);
  if (request.input.path_count)
    grow(delays_, request.channel_values), grow(dopplers_, request.channel_values);
  if (request.input.mask.data) grow(mask_, each.symbols);
  if (request.input.prior.data) grow(prior_, each.bits);
  if (!request.output.llr) grow(llr_, each.bits);
  if (!request.output.symbols) grow(symbols_, 2 * each.symbols);
}

FrameIo Staging::read(const Model& model, const InstructionSet& set, const Request& request,
                      std::size_t frame) {
  const otfs_input& in = request.input;
  const otfs_output& out = request.output;
  const FrameCounts& each = request.each;
  const std::size_t values = request.channel_values;
  const Part y("y", in.y, frame, each.samples);
  const Part channel =
      in.tap_count ? Part("taps", in.taps, frame, values) : Part("gains", in.gains, frame, values);

  const double noise_level = std::sqrt(read_noise_var({"noise_var", in.noise_var, frame, 1}));
  const double floor = 1e-9 * std::max(y.checked_peak(set), noise_level) + 1e-300;
  int exponent;
  std::frexp(std::max(channel.checked_peak(set), floor), &exponent);
  const double scale = std::ldexp(1.0, -exponent);  // which rounds nothing

  FrameIo io{};
  io.y = y.scaled(scale, y_.data());
  io.noise_var = static_cast<float>((noise_level * scale) * (noise_level * scale));
  if (in.tap_count) {
    io.tap_count = static_cast<int>(in.tap_count), io.slot_wrap = in.wrap == OTFS_WRAP_SLOT;
    // Taps are large, so the kernel reads them where they lie, if it can scale them as floats.
    io.taps = scale > 1 / kWidestScale && scale < kWidestScale ? channel.floats() : nullptr;
    io.tap_scale = io.taps ? static_cast<float>(scale) : 1;
    if (!io.taps) io.taps = channel.scaled(scale, channel_.data());
  } else {
    io.paths = static_cast<int>(in.path_count), io.gains = channel.scaled(scale, channel_.data());
    io.delays = read_delays({"delays", in.delays, frame, values}, model.delay_bins, delays_.data());
    io.dopplers = read_dopplers({"dopplers", in.dopplers, frame, values}, model.doppler_bins,
                                dopplers_.data());
  }
  if (in.mask.data) io.mask = read_mask({"mask", in.mask, frame, each.symbols}, mask_.data());
  if (in.prior.data) io.prior = read_prior({"prior", in.prior, frame, each.bits}, prior_.data());
  io.llr = out.llr ? out.llr + frame * each.bits : llr_.data();
  io.symbols = out.symbols ? out.symbols + 2 * frame * each.symbols : symbols_.data();
  io.misfit = out.misfit ? out.misfit + frame : nullptr;
  io.has_symbols = request.has_symbols;
  return io;
}

void Staging::finish(const Request& request, std::size_t frame, const FrameIo& io) {
  const std::size_t count = request.each.bits;
  std::uint8_t* bits = request.output.bits;
  finish_results(io.llr, count, io.symbols, request.each.symbols,
                 bits ? bits + frame * count : bits);
}

}  // namespace otfs
