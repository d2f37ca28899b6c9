// The rule of adaptive effort. otfs_deploy/_models/adaptive.py repeats it, and gives the reasons.
#pragma once

#include "gnn/denoiser.h"
#include "linear/lmmse.h"

namespace otfs {
namespace {

// Counts of errors are for this many bits.
constexpr float kUsualBits = 4096;
constexpr float kFewErrors = 0.15f, kFlipsPerErrorInAll = 1.2f, kDenseFlipsShare = 0.6f;

struct Step {
  float mean_damping, deviation_damping, onsager_scale;
  SolveSettings solver;
};

// An iteration's row of the model's schedule, as it is for taps. From 64-QAM up, it `is_dense`.
constexpr Step adapted(Step step, bool is_first, bool is_dense) {
  step.deviation_damping += (1 - step.deviation_damping) * (is_first ? -0.6f : 0.35f);
  step.onsager_scale *= is_first ? 1.1f : 1.035f;
  step.solver.ridge_floor *= 0.25f;
  step.solver.least = 2;
  step.solver.most = is_first ? 12 : 10;
  step.solver.tolerance = is_first ? 0.022f : is_dense ? 0.0004f : 0.003f;
  step.solver.coarseness = is_first ? 0.1f : is_dense ? 0.25f : 0.35f;
  step.solver.most_missed = is_dense ? 0.008f : 0.02f;
  return step;
}

// A matrix has no twin there. Its solves lack the opening step, and cost little beside its
// preparation, so they go further. A frame goes on while a stream's variance falls below
// kStandstill times the last one.
constexpr float kMatrixTolerance = 1e-3f, kStandstill = 0.95f;
// With 256-QAM, solves that go far past the trained ones lead a frame into errors that fit it.
constexpr int matrix_steps(int levels) { return levels == 16 ? 12 : 16; }
constexpr float matrix_unsolved_scale(int levels) { return levels == 16 ? 3 : 1; }

constexpr float kMisfitDeviations = 2, kPeakyKurtosis = 4;

// A matrix needs exact solves if its residual is this many deviations above the noise, or if it
// expects this many errors with a noise that was raised to kMinNoise.
constexpr float kUnsoundDeviations = 4, kBlurredErrors = 1e-3f;
// It needs none if, with the residual as its noise, it expects fewer than this, for kUsualBits.
constexpr float kMendedErrors = 1;

// A detection with more noise is kept unless its residual grows by more than softer decisions
// explain.
constexpr float kSofterResidual = 1.1f;

constexpr int kThoroughIterations = 24, kThoroughSteps = 128;
constexpr float kThoroughTolerance = 1e-5f, kThoroughDamping = 0.5f, kThoroughOnsager = 0.9f;

constexpr int kSmallGrid = 64, kLargestDenseGrid = 128, kNodeEpIterations = 14;
constexpr float kNodeEpDamping = 0.15f, kSmallGridErrors = 0.1f;
constexpr float kHardFrameLlr = 7;

constexpr float extra_stretch(int levels) {
  return levels == 16 ? 0.04f : levels == 8 ? 0.08f : levels == 4 ? -0.1f : -0.04f;
}

// `errors` are those expected before the GNN, for kUsualBits.
constexpr Sureness sureness(int iteration, float errors, bool is_stuck, bool starts_early) {
  if (errors > 400 || !(iteration || starts_early)) return {};
  if (errors > 150) return {errors > 220 ? 2.5f : 4, 0, 0, 0, 0};
  if (iteration < 2 && starts_early) return {6, 0, 0, 0, 0};
  if (iteration == 1) return {2, 0, 1, 12, 0};
  const float margin = is_stuck ? 30 : iteration < 4 ? 3 : 4;
  return {margin, 10, 1, 12, iteration == 2 ? 0.0f : iteration == 3 ? 4.0f : 7.0f};
}

// A matrix's time goes into its products, so the GNN may as well see more nodes.
constexpr Sureness matrix_sureness(int iteration, float errors, bool is_stuck) {
  Sureness rule = sureness(iteration, errors, is_stuck, true);
  if (rule.per_move && !is_stuck) rule.margin += 4, rule.per_move = 6;
  rule.last_margin *= 2;
  return rule;
}

}  // namespace
}  // namespace otfs
