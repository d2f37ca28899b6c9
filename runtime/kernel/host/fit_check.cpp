#include "host/fit_check.h"

namespace otfs {
namespace {

// A frame is gross if its misfit is above this, and above the square of the limit for chance.
constexpr double kGrossMisfit = 4;
// Any other doubt has trials once this many more frames have shown it than have fitted. Soft
// decisions absorb noise at any low SNR, so trials that find nothing make the next wait longer.
constexpr int kDoubtfulFrames = 14, kPatienceGrowth = 8;
// After a warning there is no other until so many frames in a row have fitted.
constexpr int kSilentFrames = 100;

// The mean size that LLRs may have, for a residual beyond the noise on a channel of unit energy.
// An LLR is about d² over the noise, where d is the gap between levels. But a detector can fit any
// y at all to within d² / 7, or a sixth of its power, and then its LLRs must say next to nothing.
double allowed_sureness(const Model& model, double excess) {
  constexpr double kLeast = 0.5;
  const double squared_gap = std::pow(model.levels[1] - model.levels[0], 2);
  const double by_chance = std::min(squared_gap / 7, 1.0 / 6);
  return std::max(squared_gap * (1 / excess - 1 / by_chance), kLeast);
}

// Scales what the frame has added to the prior, so that its mean size is no more than `sureness`.
void hold_back(const SeenFrame& frame, double sureness, float* llr, std::uint8_t* bits,
               std::size_t count) {
  const Part prior("prior", frame.prior, 0, count);
  const auto before = [&](std::size_t i) { return frame.prior.data && llr[i] ? prior.real(i) : 0; };
  double total = 0, sent = 0;
  for (std::size_t i = 0; i < count; ++i)
    total += std::abs(llr[i] - before(i)), sent += llr[i] != 0;
  for (std::size_t i = 0; i < count && total > sureness * sent; ++i) {
    llr[i] = static_cast<float>(before(i) + (llr[i] - before(i)) * (sureness * sent / total));
    if (bits) bits[i] = llr[i] < 0;
  }
}

// On qammod's scale a sparser constellation is the middle of a denser one, and fits it well.
bool has_weak_symbols(const float* symbols, std::size_t count) {
  constexpr std::size_t kLooks = 128;
  float energy = 0, sent = 0;
  for (std::size_t i = 0; i < count; i += count / kLooks | 1) {
    const float own = symbols[2 * i] * symbols[2 * i] + symbols[2 * i + 1] * symbols[2 * i + 1];
    energy += own, sent += own > 0;
  }
  return energy < sent / 2;
}

}  // namespace

FitCheck::Verdict FitCheck::judge(const SeenFrame& frame, const otfs_output& output,
                                  std::size_t index) const {
  const double misfit = output.misfit[index], limit = misfit_limit(frame.samples);
  const std::size_t count = frame.symbols * model_.axes * model_.axis_bits;
  float* const llr = output.llr ? output.llr + index * count : nullptr;
  if (misfit <= limit) {
    // A matrix's near-exact solves let soft decisions fit a wrong constellation.
    const bool is_unsure =
        misfit < 1 / limit ||
        (output.symbols &&
         has_weak_symbols(output.symbols + 2 * index * frame.symbols, frame.symbols)) ||
        (llr && frame.matrix && frame.samples >= kTellingSamples && !are_sure(llr, count));
    return is_unsure ? Verdict::kUnsure : Verdict::kFits;
  }
  const double energy = frame.channel_energy();
  const double excess = (misfit - 1) * std::max(frame.noise(), kMinNoise * energy) / energy;
  const double sureness = allowed_sureness(model_, excess);
  if (llr)
    hold_back(frame, sureness, llr, output.bits ? output.bits + index * count : nullptr, count);
  if (excess < harmless_residual(model_)) return Verdict::kFits;
  return misfit > std::max(kGrossMisfit, limit * limit) ? Verdict::kGross : Verdict::kHigh;
}

bool FitCheck::is_due(Verdict verdict) {
  const std::lock_guard lock(mutex_);
  if (silence_) {
    silence_ = verdict == Verdict::kFits ? silence_ - 1 : kSilentFrames;
    return false;
  }
  switch (verdict) {
    case Verdict::kFits:
      high_ -= high_ > 0, unsure_ -= unsure_ > 0;
      return false;
    case Verdict::kUnsure:
      if (++unsure_ < kDoubtfulFrames + patience_) return false;
      patience_ = unsure_ * kPatienceGrowth, unsure_ = 0;
      return true;
    case Verdict::kHigh:
      if (++high_ < kDoubtfulFrames) return false;
      [[fallthrough]];
    default:
      high_ = 0;
      return true;
  }
}

template <class AnyRequest>
bool FitCheck::see_all(const AnyRequest& request, bool seeks_cause, otfs_warning& warning) {
  // Before any warning, which would be lost with the call.
  for (std::size_t index = 0; index < request.input.frames; ++index) {
    const SeenFrame frame(request, index);
    if (frame.has_lost_imaginary_part(model_)) {
      refuse(std::string("y: is real, and ") +
             (model_.axes == 2 ? "the symbols are" : "the channel is") +
             " complex; its imaginary part was lost, or the modulation is another");
    }
  }
  bool warns = false;
  for (std::size_t index = 0; index < request.input.frames; ++index) {
    const SeenFrame frame(request, index);
    const Verdict verdict = judge(frame, request.output, index);
    if (!is_due(verdict)) continue;
    const bool is_high = verdict != Verdict::kUnsure;
    otfs_warning found =
        is_high ? plain_warning(frame, request.output.misfit[index]) : otfs_warning{};
    if (seeks_cause) seek_cause(model_, set_, frame, is_high, found);
    const std::lock_guard lock(mutex_);
    if (found.cause && !silence_ && !warns) warning = found, warns = true, silence_ = kSilentFrames;
  }
  return warns;
}

bool FitCheck::see(const Request& request, bool seeks_cause, otfs_warning& warning) {
  return see_all(request, seeks_cause, warning);
}

bool FitCheck::see(const MatrixRequest& request, bool seeks_cause, otfs_warning& warning) {
  return see_all(request, seeks_cause, warning);
}

}  // namespace otfs
