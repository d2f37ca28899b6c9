// Conjugate gradients on (HᴴH + ρ)x = Hᴴy + ρa, for one prior (a, ρ) after another.
#pragma once

#include "linear/operator.h"
#include "simd/stopwatch.h"

namespace otfs {
namespace {

// A solve takes `least` steps, and up to `most` while its last one has a mean square above
// `enough`.
struct Steps {
  int least, most;
  float enough;
};

template <class Operator>
class Solver {
 public:
  using Ridge = Field<Operator::kIsEven>;

  Signal solution, residual;  // the caller sets both before the first solve
  Signal direction;           // and may use this between solves

  Solver(const Operator& channel, Arena& arena)
      : channel_(channel),
        grid_(channel.grid),
        nodes_(2.0f * static_cast<float>(grid_.size)),
        preconditioner_(grid_.plane(arena)) {
    for (Signal* each : {&solution, &residual, &product_, &prior_}) *each = grid_.signal(arena);
    direction = grid_.signal(arena, channel.margin());
  }

  // The caller writes the prior's mean here before each solve.
  Signal prior() const { return prior_; }

  // Returns the mean square of the last step. Between solves, `residual` is Hᴴ(y − Hx).
  __attribute__((noinline)) float solve(Ridge ridge, bool first, const Steps& steps,
                                        Stopwatch& watch) const {
    const Signal x = solution, r = residual, p = direction, q = product_, a = prior_;
    const float* const diagonal = channel_.diagonal();
    const int padded = grid_.padded;
    for (int i = 0; i < padded; i += kLanes) {
      r.set(i, r.at(i) + (a.at(i) - x.at(i)) * ridge.at(i));
      store(preconditioner_ + i, 1.0f / (load(diagonal + i) + ridge.at(i)));
    }
    Move move{};
    const bool opens = Operator::kHasOpening && first;
    if constexpr (Operator::kHasOpening) {
      if (opens) {
        channel_.open(r, ridge, p);
        move = {step(ridge, kAsGiven, move).length, 0, 0};
      }
    }
    for (int taken = 0; taken < steps.least || (taken < steps.most && move.size > steps.enough);
         ++taken)
      move = step(ridge, taken || opens ? kConjugate : kAfresh, move), watch.count(kSolverSteps, 1);
    for (int i = 0; i < padded; i += kLanes) {
      const Complex moved = x.at(i) + p.at(i) * move.length;
      x.set(i, moved), r.set(i, r.at(i) - q.at(i) * move.length - (a.at(i) - moved) * ridge.at(i));
    }
    return move.size;
  }

 private:
  static constexpr float kTiny = 1e-20f;
  // A larger frame does not fit the caches, and is fetched this far ahead during the arithmetic.
  static constexpr int kCachedSymbols = 65536, kAhead = 384;
  enum Kind { kAsGiven, kAfresh, kConjugate };

  // A step that is decided but not yet taken, the share of its direction that the next one keeps,
  // and its mean square.
  struct Move {
    float length, carry, size;
  };

  // Takes the `last` step and decides the next, in one pass over the frame. For that, the
  // residual's energy after a step is worked out from products that are known before it.
  __attribute__((noinline)) Move step(Ridge ridge, Kind kind, Move last) const {
    const Signal x = solution, r = residual, p = direction, q = product_;
    const float* const scales = preconditioner_;
    const bool is_large = grid_.size > kCachedSymbols;
    Vec energies{}, lengths{}, curvatures{}, changes[2] = {};
    const auto prepare = [&](int from, int to) __attribute__((always_inline)) {
      for (Index i = from; i < to && kind == kConjugate; i += kLanes) {
        const Complex before = p.at(i), left = r.at(i) - q.at(i) * last.length;
        const Complex scaled = left * load(scales + i), along = scaled + before * last.carry;
        x.set(i, x.at(i) + before * last.length), r.set(i, left), p.set(i, along);
        energies += dot(left, scaled), lengths += dot(along, along);
      }
      for (int i = from; i < to && kind != kConjugate; i += kLanes) {
        const Complex left = r.at(i), along = kind == kAsGiven ? p.at(i) : left * load(scales + i);
        p.set(i, along), energies += dot(left, along), lengths += dot(along, along);
      }
    };
    channel_.gram(
        p, prepare,
        [&](Signal, int i, Complex v) {
          if (is_large && Operator::kIsEven)  // otherwise `i` is a row, and no node
            x.prefetch(i + kAhead), r.prefetch(i + kAhead), prefetch(scales + i + kAhead);
          return curvatures += dot(v, v), v;
        },
        [&](int i, Complex v) {
          if (is_large)
            p.prefetch(i + kAhead), q.prefetch(i + kAhead), channel_.prefetch(i + kAhead);
          if constexpr (!Operator::kIsEven) curvatures += dot(p.at(i), p.at(i)) * ridge.at(i);
          const Complex product = v + p.at(i) * ridge.at(i), scaled = product * load(scales + i);
          q.set(i, product), changes[0] += dot(scaled, r.at(i)), changes[1] += dot(scaled, product);
        });
    const float energy = sum(energies) / nodes_, squares = sum(lengths) / nodes_;
    float curvature = sum(curvatures) / nodes_;
    if constexpr (Operator::kIsEven) curvature += ridge.value * squares;
    const float length = energy / (curvature + kTiny);
    const float next = energy + length * (length * sum(changes[1]) - 2 * sum(changes[0])) / nodes_;
    return {length, next > 0 ? next / (energy + kTiny) : 0, length * length * squares};
  }

  const Operator& channel_;
  Grid grid_;
  float nodes_;
  float* preconditioner_;
  Signal product_, prior_;
};

}  // namespace
}  // namespace otfs
