// The rule of adaptive effort. otfs_deploy/_models/adaptive.py repeats it, and gives the reasons.
#pragma once

#include "gnn/denoiser.h"

namespace otfs {
namespace {

// Counts of errors are for this many bits.
constexpr float kUsualBits = 4096;
constexpr float kFewErrors = 0.1f, kFlipsPerErrorInAll = 1.2f;

constexpr int kExtraSteps = 8;
constexpr float kTolerance = 0.01f;

// A matrix has no twin there. Its solves lack the opening step, and cost little beside its
// preparation, so they go further. A frame goes on while a stream's variance falls below
// kStandstill times the last one.
constexpr int kMatrixSteps = 16;
constexpr float kMatrixTolerance = 1e-3f, kStandstill = 0.95f;

constexpr float kMisfitDeviations = 2, kPeakyKurtosis = 4;

constexpr int kThoroughIterations = 24, kThoroughSteps = 128;
constexpr float kThoroughTolerance = 1e-5f, kThoroughDamping = 0.5f, kThoroughOnsager = 0.9f;

constexpr int kSmallGrid = 64, kLargestDenseGrid = 128, kNodeEpIterations = 14;
constexpr float kNodeEpDamping = 0.15f, kSmallGridErrors = 0.1f;
constexpr float kHardFrameLlr = 7;

constexpr float extra_stretch(int levels) { return levels == 8 ? 0.1f : 0; }

// `errors` are those expected before the GNN, for kUsualBits.
constexpr Sureness sureness(int iteration, float errors, bool is_stuck) {
  if (errors > 150) return {errors > 400 ? 0 : errors > 220 ? 2.5f : 4, 0, 0, 0, 0};
  if (iteration < 2) return {6, 0, 0, 0, 0};
  const float margin = is_stuck ? 30 : iteration < 4 ? 6 : 8;
  return {margin, 6, 1, 12, iteration == 2 ? 0.0f : iteration == 3 ? 7.0f : 14.0f};
}

}  // namespace
}  // namespace otfs
