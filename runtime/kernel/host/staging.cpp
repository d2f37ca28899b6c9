#include "host/staging.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <type_traits>

#include "host/error.h"

namespace otfs {
namespace {

constexpr double kMaxPrior = 1e30;

typedef float Floats __attribute__((vector_size(16)));
typedef double Doubles __attribute__((vector_size(16)));
typedef std::uint64_t Words __attribute__((vector_size(16)));

// The largest magnitude, or NaN if any value is not finite. Compilers do not vectorise the plain
// loop, since it must see NaN.
template <class T>
double peak(const T* values, std::size_t count) {
  using Lanes = std::conditional_t<std::is_same_v<T, float>, Floats, Doubles>;
  constexpr std::size_t kWidth = sizeof(Lanes) / sizeof(T), kChains = 4;
  const Words sign = (Words)(-Lanes{});
  Lanes high[kChains] = {}, poison[kChains] = {};
  std::size_t i = 0;
  for (; i + kChains * kWidth <= count; i += kChains * kWidth) {
    for (std::size_t c = 0; c < kChains; ++c) {
      Words words;
      std::memcpy(&words, values + i + c * kWidth, sizeof words);
      const Lanes v = (Lanes)(words & ~sign);
      high[c] = high[c] > v ? high[c] : v, poison[c] += v * 0;
    }
  }
  T largest = 0, spoiled = 0;
  for (; i < count; ++i) largest = std::max(largest, std::abs(values[i])), spoiled += values[i] * 0;
  for (std::size_t c = 0; c < kChains; ++c) {
    for (std::size_t k = 0; k < kWidth; ++k)
      largest = std::max<T>(largest, high[c][k]), spoiled += poison[c][k];
  }
  return largest + spoiled;
}

// The same test, several times quicker, for values too small to overflow their sum.
bool are_finite(const float* values, std::size_t count) {
  constexpr std::size_t kChains = 8;
  Floats sums[kChains] = {};
  std::size_t i = 0;
  for (; i + 4 * kChains <= count; i += 4 * kChains) {
    for (std::size_t c = 0; c < kChains; ++c) {
      Floats some;
      std::memcpy(&some, values + i + 4 * c, sizeof some);
      sums[c] += some;
    }
  }
  float total = 0;
  for (; i < count; ++i) total += values[i];
  for (const Floats& each : sums) total += each[0] + each[1] + each[2] + each[3];
  return std::isfinite(total);
}

// One frame's part of an array, of `count` elements.
class Part {
 public:
  Part(const char* name, const otfs_array& array, std::size_t frame, std::size_t count)
      : name_(name),
        array_(array),
        first_(array.count == count ? 0 : frame * count),
        count_(count) {}

  [[noreturn]] void fail(const std::string& cause) const { refuse(name_ + (": " + cause)); }

  // For a complex array: the largest real or imaginary part.
  double checked_peak() const {
    double largest = 0;
    with_pairs([&](const auto* parts) { largest = peak(parts, 2 * count_); });
    if (std::isnan(largest)) fail("holds NaN or infinity");
    return largest;
  }

  const float* scaled(double scale, float* __restrict out) const {
    with_pairs([=, count = 2 * count_](const auto* parts) {
      for (std::size_t i = 0; i < count; ++i) out[i] = static_cast<float>(parts[i] * scale);
    });
    return out;
  }

  // For a real array: converts it, or fails with cause(value) at a value that is not allowed.
  template <class Out, class Allowed, class Cause>
  const Out* converted(Out* __restrict out, Allowed allowed, Cause cause) const {
    const auto convert = [&](const auto* values) {
      values += first_;
      for (std::size_t i = 0; i < count_; ++i) {
        const double value = static_cast<double>(values[i]);
        if (!allowed(value)) fail(std::isfinite(value) ? cause(value) : "holds NaN or infinity");
        out[i] = static_cast<Out>(value);
      }
      return out;
    };
    switch (array_.type) {
      case OTFS_FLOAT32:
        return convert(static_cast<const float*>(array_.data));
      case OTFS_FLOAT64:
        return convert(static_cast<const double*>(array_.data));
      case OTFS_INT32:
        return convert(static_cast<const std::int32_t*>(array_.data));
      case OTFS_INT64:
        return convert(static_cast<const std::int64_t*>(array_.data));
      default:
        return convert(static_cast<const std::uint8_t*>(array_.data));
    }
  }

 private:
  template <class Use>
  void with_pairs(Use use) const {
    array_.type == OTFS_COMPLEX64 ? use(static_cast<const float*>(array_.data) + 2 * first_)
                                  : use(static_cast<const double*>(array_.data) + 2 * first_);
  }

  const char* name_;
  const otfs_array& array_;
  std::size_t first_, count_;
};

const std::int32_t* read_delays(const Part& part, int size, std::int32_t* out) {
  return part.converted(
      out, [=](double v) { return v >= 0 && v <= size - 1 && v == static_cast<int>(v); },
      [=](double v) {
        if (v < 0) return "must not be negative, got " + shown(v);
        if (v != std::floor(v)) return "must be whole samples, got " + shown(v) + "; give taps";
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

double read_noise_var(const Part& part) {
  double value = 0;
  return *part.converted(
      &value, [](double v) { return v >= 0 && std::isfinite(v); },
      [](double v) {
        return "must not be negative, got " + shown(v) + "; it is a linear variance, not dB";
      });
}

const float* read_mask(const Part& part, float* out) {
  return part.converted(
      out, [](double v) { return v * (v - 1) == 0; },
      [](double v) { return "must hold only 1 and 0, got " + shown(v); });
}

const float* read_prior(const Part& part, float* out) {
  return part.converted(
      out, [](double v) { return std::fabs(v) <= kMaxPrior; },
      [](double v) { return shown(v) + " is too large; give a known bit an LLR such as 100"; });
}

template <class T>
void grow(std::vector<T>& buffer, std::size_t count) {
  if (buffer.size() < count) buffer.resize(count);
}

}  // namespace

void Staging::make_room(const Request& request) {
  const FrameCounts& each = request.each;
  grow(y_, 2 * each.samples), grow(channel_, 2 * request.channel_values);
  if (request.input.path_count)
    grow(delays_, request.channel_values), grow(dopplers_, request.channel_values);
  if (request.input.mask.data) grow(mask_, each.symbols);
  if (request.input.prior.data) grow(prior_, each.bits);
  if (!request.output.llr) grow(llr_, each.bits);
  if (!request.output.symbols) grow(symbols_, 2 * each.symbols);
}

FrameIo Staging::read(const Model& model, const Request& request, std::size_t frame) {
  const otfs_input& in = request.input;
  const otfs_output& out = request.output;
  const FrameCounts& each = request.each;
  const std::size_t values = request.channel_values;
  const Part y("y", in.y, frame, each.samples);
  const Part channel =
      in.tap_count ? Part("taps", in.taps, frame, values) : Part("gains", in.gains, frame, values);

  const double noise_level = std::sqrt(read_noise_var({"noise_var", in.noise_var, frame, 1}));
  const double floor = 1e-9 * std::max(y.checked_peak(), noise_level) + 1e-300;
  const double scale = 1 / std::max(channel.checked_peak(), floor);

  FrameIo io{};
  io.y = y.scaled(scale, y_.data());
  io.noise_var = static_cast<float>((noise_level * scale) * (noise_level * scale));
  if (in.tap_count) {
    io.tap_count = static_cast<int>(in.tap_count), io.slot_wrap = in.wrap == OTFS_WRAP_SLOT;
    io.taps = channel.scaled(scale, channel_.data());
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
  return io;
}

void Staging::finish(const Request& request, std::size_t frame, const FrameIo& io) {
  const std::size_t count = request.each.bits;
  if (!are_finite(io.llr, count) || !are_finite(io.symbols, 2 * request.each.symbols))
    refuse("model: gave NaN on the native back end; it is unusable");
  if (!request.output.bits) return;
  std::uint8_t* __restrict bits = request.output.bits + frame * count;
  const float* __restrict llr = io.llr;
  for (std::size_t i = 0; i < count; ++i) bits[i] = llr[i] < 0;
}

}  // namespace otfs
