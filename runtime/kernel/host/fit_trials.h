// Looks for the convention under which a frame would fit, by detecting it again in each.
#pragma once

#include <string>

#include "host/seen_frame.h"

namespace otfs {

// A frame with fewer samples fits too many conventions by chance, so it has no trials.
constexpr std::size_t kTellingSamples = 32;

// For a channel of unit energy. One wrong symbol in 40 leaves as much, so it shows no convention.
inline double harmless_residual(const Model& model) {
  return std::pow(model.levels[1] - model.levels[0], 2) / 40;
}

// Whether the LLRs that are not zero expect fewer errors than a wrong constellation gives.
bool are_sure(const float* llr, std::size_t count);

// For a frame whose misfit is too high, with no cause.
otfs_warning plain_warning(const SeenFrame& frame, double misfit);

// Adds the cause that it finds, or clears the warning if the frame proves to fit as it is.
void seek_cause(const Model& model, const std::string& set, const SeenFrame& frame, bool is_high,
                otfs_warning& warning);

}  // namespace otfs
