// Exact solves of (HᴴH + ρ)x = Hᴴy + ρa, where a frame's guard parts its slots. It has the
// interface of Solver, and LmmseStage chooses between the two.
#pragma once

#include "linear/banded.h"
#include "linear/solver.h"

namespace otfs {
namespace {

class DirectSolver {
 public:
  DirectSolver(const Banded& system, const Unknowns& unknowns, int padded)
      : system_(system), unknowns_(unknowns), padded_(padded) {}

  bool keeps_residual(const Steps&) const { return false; }
  float free_share() const { return system_.data_share(); }
  void matched(Signal out) const { system_.matched(out); }

  float matched_error(Signal x, float weight, Signal out) const {
    return system_.residual(x, weight, out);
  }

  float solve(Field<true> ridge, bool, const Steps&, Stopwatch&) const {
    const Signal x = unknowns_.solution;
    unknowns_.add_pull(ridge, padded_);
    const Signal step = system_.solve(unknowns_.residual, ridge.value);
    for (int i = 0; i < padded_; i += kLanes) x.set(i, x.at(i) + step.at(i));
    return 0;
  }

 private:
  const Banded& system_;
  const Unknowns& unknowns_;
  int padded_;
};

}  // namespace
}  // namespace otfs
