// Conjugate gradients on (HᴴH + ρ)x = Hᴴy + ρa, for one prior (a, ρ) after another.
#pragma once

#include "linear/operator.h"
#include "simd/stopwatch.h"

namespace otfs {
namespace {

// A solve takes `least` steps, and up to `most` while its last one has a mean square above
// `enough`. The rest is for CoarseTaps::choose.
struct Steps {
  int least, most;
  float enough, coarseness, most_missed;
};

// What one solve leaves for the next, whichever solver does it.
struct Unknowns {
  Signal residual, prior;  // Hᴴ(y − Hx), and the prior's mean, which the caller writes
  Signal solution;
  Signal direction;  // the caller may use this between solves

  Unknowns(const Grid& grid, int margin, Arena& arena)
      : residual(grid.signal(arena)),
        prior(grid.signal(arena)),
        solution(grid.signal(arena, margin)),
        direction(grid.signal(arena, margin)) {}

  // Makes `residual` that of the whole system, with this prior.
  template <class Ridge>
  OTFS_INLINE void add_pull(Ridge ridge, int padded) const {
    const Signal x = solution, r = residual, a = prior;
    for (int i = 0; i < padded; i += kLanes) r.set(i, r.at(i) + (a.at(i) - x.at(i)) * ridge.at(i));
  }
};

template <class Operator>
class Solver {
 public:
  using Ridge = Field<Operator::kIsEven>;

  Solver(const Operator& channel, const Unknowns& unknowns, Arena& arena)
      : channel_(channel),
        unknowns_(unknowns),
        grid_(channel.grid),
        nodes_(2.0f * static_cast<float>(grid_.size)),
        preconditioner_(grid_.plane(arena)),
        product_(grid_.signal(arena)) {}

  // Whether such a solve keeps the residual at Hᴴ(y − Hx). If not, the caller must set it again.
  bool keeps_residual(const Steps& steps) const { return !steps.coarseness; }

  // The share of the samples that a solve can move.
  float free_share() const { return 1; }

  // Writes Hᴴy to `out`, which must be zero.
  void matched(Signal out) const { channel_.matched(unknowns_.direction, out); }

  // out = Hᴴ(weight · y − Hx). Returns the energy of what is in the brackets.
  __attribute__((noinline)) float matched_error(Signal x, float weight, Signal out) const {
    Vec energy{};
    channel_.gram(
        x, [](int, int) {},
        [&](Signal y, int i, Complex v) {
          const Complex error = y.at(i) * weight - v;
          return energy += channel_.counted(i, dot(error, error)), error;
        },
        [=](int i, Complex v) { out.set(i, v); });
    return sum(energy);
  }

  // Returns the mean square of the last step.
  __attribute__((noinline)) float solve(Ridge ridge, bool first, const Steps& steps,
                                        Stopwatch& watch) const {
    const auto [r, a, x, p] = unknowns_;
    const Signal q = product_;
    const int padded = grid_.padded;
    unknowns_.add_pull(ridge, padded);
    const float* const coarse = coarse_diagonal(steps);
    const float* const diagonal = coarse ? coarse : channel_.diagonal();
    for (int i = 0; i < padded; i += kLanes)
      store(preconditioner_ + i, 1.0f / (load(diagonal + i) + ridge.at(i)));
    Move move{};
    const auto take = [&](Kind kind) {
      return coarse ? step<Operator::kIsEven>(ridge, kind, move) : step<false>(ridge, kind, move);
    };
    const bool is_steady =
        Operator::kHasOpening && steps.enough > 0 && channel_.edges().across_doppler < kSteady;
    const bool opens = Operator::kHasOpening && (first || is_steady);
    const int least = is_steady ? 0 : steps.least;
    if constexpr (Operator::kHasOpening) {
      if (opens) {
        channel_.open(r, ridge, p);
        move = take(kAsGiven);
        move.size *= move.carry;  // about what the next step would have
        move.carry = 0;
      }
    }
    for (int taken = 0; taken < least || (taken < steps.most && move.size > steps.enough);
         ++taken) {
      move = take(taken || opens ? kConjugate : kAfresh);
      watch.count(kSolverSteps, 1);
    }
    for (int i = 0; i < padded; i += kLanes) {
      const Complex moved = x.at(i) + p.at(i) * move.length;
      x.set(i, moved);
      if (!steps.coarseness)
        r.set(i, r.at(i) - q.at(i) * move.length - (a.at(i) - moved) * ridge.at(i));
    }
    return move.size;
  }

 private:
  // An edge weight across Doppler bins. Below it, the opening step nearly solves any system.
  static constexpr float kSteady = 0.1f;
  static constexpr float kTiny = 1e-20f;
  // A larger frame does not fit the caches, and is fetched this far ahead during the arithmetic.
  static constexpr int kCachedSymbols = 65536, kAhead = 384;
  enum Kind { kAsGiven, kAfresh, kConjugate };

  // A step that is decided but not yet taken, the share of the residual's energy that it leaves,
  // which the next one keeps of its direction, and its mean square.
  struct Move {
    float length, carry, size;
  };

  // Null if the steps must be exact.
  const float* coarse_diagonal([[maybe_unused]] const Steps& steps) const {
    if constexpr (Operator::kIsEven) {
      if (steps.coarseness > 0 && channel_.coarse().choose(steps.coarseness, steps.most_missed))
        return channel_.coarse().diagonal();
    }
    return nullptr;
  }

  // Takes the `last` step and decides the next, in one pass over the frame. For that, the
  // residual's energy after a step is worked out from products that are known before it.
  template <bool Coarse>
  __attribute__((noinline)) Move step(Ridge ridge, Kind kind, Move last) const {
    const Signal x = unknowns_.solution, r = unknowns_.residual, p = unknowns_.direction,
                 q = product_;
    const float* const scales = preconditioner_;
    const bool is_large = grid_.size > kCachedSymbols;
    Vec energies{}, scaled_energies{}, lengths{}, curvatures{}, changes[2] = {};
    const auto prepare = [&](int from, int to) __attribute__((always_inline)) {
      for (Index i = from; i < to && kind == kConjugate; i += kLanes) {
        const Complex before = p.at(i), left = r.at(i) - q.at(i) * last.length;
        const Complex scaled = left * load(scales + i), along = scaled + before * last.carry;
        x.set(i, x.at(i) + before * last.length), r.set(i, left), p.set(i, along);
        energies += dot(left, scaled), lengths += dot(along, along);
      }
      for (int i = from; i < to && kind != kConjugate; i += kLanes) {
        const Complex left = r.at(i), scaled = left * load(scales + i);
        const Complex along = kind == kAsGiven ? p.at(i) : scaled;
        scaled_energies += dot(left, scaled);
        p.set(i, along), energies += dot(left, along), lengths += dot(along, along);
      }
    };
    const auto emit = [&](int i, Complex v) __attribute__((always_inline)) {
      if (!Coarse && is_large)
        p.prefetch(i + kAhead), q.prefetch(i + kAhead), channel_.prefetch(i + kAhead);
      if (Coarse && is_large) {
        for (const Signal each : {x, r, p, q}) each.prefetch(i + 3 * kAhead);
        prefetch(scales + i + 3 * kAhead);
      }
      if constexpr (Coarse) curvatures += dot(p.at(i), v);
      if constexpr (!Operator::kIsEven) curvatures += dot(p.at(i), p.at(i)) * ridge.at(i);
      const Complex product = v + p.at(i) * ridge.at(i), scaled = product * load(scales + i);
      q.set(i, product), changes[0] += dot(scaled, r.at(i)), changes[1] += dot(scaled, product);
    };
    if constexpr (Coarse) {
      channel_.coarse().gram(p, prepare, emit);
    } else {
      const auto between = [&](Signal, int i, Complex v) __attribute__((always_inline)) {
        if (is_large && Operator::kIsEven)  // otherwise `i` is a row, and no node
          x.prefetch(i + kAhead), r.prefetch(i + kAhead), prefetch(scales + i + kAhead);
        return curvatures += dot(v, v), v;
      };
      channel_.gram(p, prepare, between, emit);
    }
    const float energy = sum(energies) / nodes_, squares = sum(lengths) / nodes_;
    float curvature = sum(curvatures) / nodes_;
    if constexpr (Operator::kIsEven) curvature += ridge.value * squares;
    const float length = energy / (curvature + kTiny);
    const float now = kind == kAsGiven ? sum(scaled_energies) / nodes_ : energy;
    const float next = now + length * (length * sum(changes[1]) - 2 * sum(changes[0])) / nodes_;
    return {length, next > 0 ? next / (now + kTiny) : 0, length * length * squares};
  }

  const Operator& channel_;
  const Unknowns& unknowns_;
  Grid grid_;
  float nodes_;
  float* preconditioner_;
  Signal product_;
};

}  // namespace
}  // namespace otfs
