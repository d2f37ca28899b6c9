// VAMP's linear stage; see otfs_deploy/_models/lmmse.py.
#pragma once

#include "circulant.h"

namespace otfs {
namespace {

class LmmseStage {
 public:
  LmmseStage(const Model& model, Arena& arena, const Frame& frame, const Dft& dft,
             const Interference& gram)
      : frame_(frame),
        gram_(gram),
        circulant_(model, arena, dft),
        grid_(model),
        dft_(dft),
        steps_(model.cg_steps),
        nodes_(2.0f * static_cast<float>(grid_.size)),
        y_(grid_.signal(arena)),
        solution_(grid_.signal(arena)),
        residual_(grid_.signal(arena)),
        pull_(grid_.signal(arena)),
        direction_(grid_.signal(arena, grid_.delay_bins)),
        image_(grid_.signal(arena, grid_.delay_bins)),
        diagonal_(grid_.plane(arena)),
        preconditioner_(grid_.plane(arena)),
        power_(arena.take(kLatticePoints)) {}

  void prepare() const {
    dft_.to_time(frame_.y, y_);
    grid_.clear(solution_), grid_.clear(pull_), grid_.clear(direction_);
    for (int i = 0; i < grid_.padded; i += kLanes) image_.set(i, y_.at(i));
    frame_.taps.adjoint(image_, [to = residual_](int i, Complex v) { to.set(i, v); });
    for (int i = 0; i < grid_.size; i += kLanes) {
      Vec total{};
      for (int d = 0; d < frame_.delays.count; ++d) {
        const Complex tap = frame_.taps[d].at(i + frame_.delays.values[d]);
        total += dot(tap, tap);
      }
      store(diagonal_ + i, total);
    }
    sample_power();
  }

  // Writes the extrinsic estimate to `out` and returns its variance.
  float estimate(Signal mean, float variance, float ridge_floor, float unsolved_scale, bool first,
                 Signal out) const {
    const float moving = 10 * gram_.across_doppler;
    const float hardness =
        clamp(first && moving < gram_.across_delay ? moving : gram_.across_delay, 1e-4f, 1);
    const float noise_var = frame_.noise_var / 2,
                ridge = noise_var / variance + ridge_floor * hardness;
    const float unsolved = unsolved_scale * solve(mean, ridge, first);
    Vec gains{}, ripples{}, noises{}, moves{}, inverses[kLatticePoints / kLanes];
    for (int i = 0; i < kLatticePoints; i += kLanes) {
      inverses[i / kLanes] = 1.0f / (load(power_ + i) + ridge);
      gains += load(power_ + i) * inverses[i / kLanes];
    }
    const float inverse_gain = kLatticePoints / sum(gains);
    for (int i = 0; i < kLatticePoints; i += kLanes) {
      const Vec inverse = inverses[i / kLanes] * inverse_gain,
                response = load(power_ + i) * inverse;
      ripples += (response - 1.0f) * (response - 1.0f), noises += response * inverse;
    }
    dft_.to_doppler(solution_, out);
    for (int i = 0; i < grid_.padded; i += kLanes) {
      const Complex raw = (out.at(i) - mean.at(i)) * inverse_gain;
      const Complex move{clamp(raw.re, -1e3f, 1e3f), clamp(raw.im, -1e3f, 1e3f)};
      out.set(i, mean.at(i) + move), moves += dot(move, move);
    }
    const float ripple = sum(ripples) / kLatticePoints,
                noise = noise_var * sum(noises) / kLatticePoints;
    const float observed = (sum(moves) / nodes_ - noise) / (1 + ripple);
    return (observed > variance ? observed : variance) * ripple + noise + unsolved;
  }

  // Writes Hᴴ(y − Hm) to `out` and returns the mean square of y − Hm.
  float misfit(Signal symbols, Signal out) const {
    const Signal y = y_, error = image_;
    Vec energy{};
    dft_.to_time(symbols, direction_);
    frame_.taps.forward(direction_, [&](int i, Complex v) {
      const Complex difference = y.at(i) - v;
      error.set(i, difference), energy += dot(difference, difference);
    });
    frame_.taps.adjoint(error, [=](int i, Complex v) { out.set(i, v); });
    dft_.to_doppler(out, out);
    return sum(energy) / nodes_;
  }

 private:
  static constexpr int kLatticePoints = 512, kLatticeStep = 189;
  static constexpr float kTiny = 1e-20f;

  void sample_power() const {
    for (int i = 0; i < kLatticePoints; i += kLanes) {
      const Vec point = lane_numbers() + static_cast<float>(i),
                time = (point + 0.5f) / kLatticePoints;
      const Ints index = __builtin_convertvector(point, Ints) * kLatticeStep & (kLatticePoints - 1);
      Complex response{};
      for (int p = 0; p < frame_.path_count; ++p) {
        const Path& path = frame_.paths[p];
        const Vec lag = __builtin_convertvector(index * path.delay & (kLatticePoints - 1), Vec) /
                        kLatticePoints;
        const Vec since_sent =
            time - static_cast<float>(path.delay) / static_cast<float>(grid_.size);
        response = multiply_add(response, phasor(path.doppler * since_sent - lag),
                                {splat(path.re), splat(path.im)});
      }
      store(power_ + i, dot(response, response) + 1e-6f);
    }
  }

  // Returns the mean square of the last step. Between solves pull_ holds ρ(a − x).
  __attribute__((noinline)) float solve(Signal mean, float ridge, bool first) const {
    const Signal x = solution_, residual = residual_, direction = direction_, prior = image_,
                 pull = pull_;
    float* const preconditioner = preconditioner_;
    const int padded = grid_.padded;
    dft_.to_time(mean, prior);
    Vec energies{}, lengths{};
    for (int i = 0; i < padded; i += kLanes) {
      const Complex r = residual.at(i) + (prior.at(i) - x.at(i)) * ridge - pull.at(i);
      const Vec scale = 1.0f / (load(diagonal_ + i) + ridge);
      store(preconditioner + i, scale), residual.set(i, r), pull.set(i, prior.at(i));
      energies += dot(r, r) * scale;
    }
    float energy = sum(energies) / nodes_, carry = 0, length = 0;
    if (first) {
      circulant_.solve(gram_, residual, ridge, direction);
      energies = Vec{};
      for (int i = 0; i < padded; i += kLanes) {
        energies += dot(residual.at(i), direction.at(i)),
            lengths += dot(direction.at(i), direction.at(i));
      }
      energy = descend(sum(energies) / nodes_, lengths, ridge, length);
    }
    for (int step = 0; step < steps_; ++step) {
      lengths = Vec{};
      for (int i = 0; i < padded; i += kLanes) {
        const Complex p = residual.at(i) * load(preconditioner + i) + direction.at(i) * carry;
        direction.set(i, p), lengths += dot(p, p);
      }
      const float last_energy = energy;
      energy = descend(energy, lengths, ridge, length);
      carry = energy / (last_energy + kTiny);
    }
    for (int i = 0; i < padded; i += kLanes) pull.set(i, (pull.at(i) - x.at(i)) * ridge);
    return length * length * sum(lengths) / nodes_;
  }

  // Steps along direction_, whose squares add up to `lengths`, and returns the new residual's
  // energy. The step's length comes from |Gp|², so the updates ride along with the product by Gᴴ.
  __attribute__((noinline)) float descend(float energy, Vec lengths, float ridge,
                                          float& taken) const {
    const Signal x = solution_, residual = residual_, direction = direction_, image = image_;
    const float* const preconditioner = preconditioner_;
    Vec curvature = lengths * ridge, energies{};
    frame_.taps.forward(direction,
                        [&](int i, Complex v) { image.set(i, v), curvature += dot(v, v); });
    const float length = taken = energy / (sum(curvature) / nodes_ + kTiny);
    frame_.taps.adjoint(image, [&](int i, Complex v) {
      const Complex p = direction.at(i), r = residual.at(i) - (v + p * ridge) * length;
      x.set(i, x.at(i) + p * length), residual.set(i, r);
      energies += dot(r, r) * load(preconditioner + i);
    });
    return sum(energies) / nodes_;
  }

  const Frame& frame_;
  const Interference& gram_;
  Circulant circulant_;
  Grid grid_;
  const Dft& dft_;
  int steps_;
  float nodes_;
  Signal y_, solution_, residual_, pull_, direction_, image_;
  float *diagonal_, *preconditioner_, *power_;
};

}  // namespace
}  // namespace otfs
