// VAMP's linear stage; see otfs_deploy/_models/lmmse.py.
#pragma once

#include "dft.h"
#include "frame.h"

namespace otfs {
namespace {

class LmmseStage {
 public:
  LmmseStage(const Model& model, Arena& arena, const Frame& frame, const Dft& dft)
      : frame_(frame),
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

  void prepare() {
    dft_.to_time(frame_.y, y_);
    grid_.clear(solution_), grid_.clear(pull_), grid_.clear(direction_);
    for (int i = 0; i < grid_.padded; i += kLanes) image_.set(i, y_.at(i));
    frame_.taps.adjoint(image_, [to = residual_](int i, Complex v) { to.set(i, v); });
    Vec squares{};
    for (int i = 0; i < grid_.size; i += kLanes) {
      Vec total{};
      for (int d = 0; d < frame_.delays.count; ++d) {
        const Complex tap = frame_.taps[d].at(i + frame_.delays.values[d]);
        total += dot(tap, tap);
      }
      store(diagonal_ + i, total), squares += total * total * grid_.inside(i);
    }
    off_diagonal_ = clamp(sample_power() - 2 * sum(squares) / nodes_, 0.01f, 1);
  }

  // Writes the extrinsic estimate to `out` and returns its variance.
  float estimate(Signal mean, float variance, float ridge_floor, Signal out) const {
    const float noise_var = frame_.noise_var / 2, ridge = noise_var / variance + ridge_floor * off_diagonal_;
    solve(mean, ridge);
    Vec gains{}, ripples{}, noises{}, moves{}, inverses[kLatticePoints / kLanes];
    for (int i = 0; i < kLatticePoints; i += kLanes) {
      inverses[i / kLanes] = 1.0f / (load(power_ + i) + ridge);
      gains += load(power_ + i) * inverses[i / kLanes];
    }
    const float inverse_gain = kLatticePoints / sum(gains);
    for (int i = 0; i < kLatticePoints; i += kLanes) {
      const Vec inverse = inverses[i / kLanes] * inverse_gain, response = load(power_ + i) * inverse;
      ripples += (response - 1.0f) * (response - 1.0f), noises += response * inverse;
    }
    dft_.to_doppler(solution_, out);
    for (int i = 0; i < grid_.padded; i += kLanes) {
      const Complex raw = (out.at(i) - mean.at(i)) * inverse_gain;
      const Complex move{clamp(raw.re, -1e3f, 1e3f), clamp(raw.im, -1e3f, 1e3f)};
      out.set(i, mean.at(i) + move), moves += dot(move, move);
    }
    const float ripple = sum(ripples) / kLatticePoints, noise = noise_var * sum(noises) / kLatticePoints;
    const float observed = (sum(moves) / nodes_ - noise) / (1 + ripple);
    return (observed > variance ? observed : variance) * ripple + noise;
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

  // Returns the mean square of the samples.
  float sample_power() const {
    Vec squares{};
    for (int i = 0; i < kLatticePoints; i += kLanes) {
      const Vec point = lane_numbers() + static_cast<float>(i), time = (point + 0.5f) / kLatticePoints;
      const Ints index = __builtin_convertvector(point, Ints) * kLatticeStep & (kLatticePoints - 1);
      Complex response{};
      for (int p = 0; p < frame_.path_count; ++p) {
        const Path& path = frame_.paths[p];
        const Vec lag = __builtin_convertvector(index * path.delay & (kLatticePoints - 1), Vec) / kLatticePoints;
        const Vec since_sent = time - static_cast<float>(path.delay) / static_cast<float>(grid_.size);
        response = multiply_add(response, phasor(path.doppler * since_sent - lag), {splat(path.re), splat(path.im)});
      }
      const Vec power = dot(response, response) + 1e-6f;
      store(power_ + i, power), squares += power * power;
    }
    return sum(squares) / kLatticePoints;
  }

  // Each step is three passes. The step length comes from |Gp|², so the updates of the solution
  // and the residual ride along with the product by Gᴴ. Between solves pull_ holds ρ(a − x).
  __attribute__((noinline)) void solve(Signal mean, float ridge) const {
    const Signal x = solution_, residual = residual_, direction = direction_, image = image_, pull = pull_;
    float* const preconditioner = preconditioner_;
    const int padded = grid_.padded;
    Vec energies{}, lengths{};
    dft_.to_time(mean, image);
    for (int i = 0; i < padded; i += kLanes) {
      const Complex prior = image.at(i), r = residual.at(i) + (prior - x.at(i)) * ridge - pull.at(i);
      const Vec scale = 1.0f / (load(diagonal_ + i) + ridge);
      const Complex p = r * scale;
      store(preconditioner + i, scale), residual.set(i, r), direction.set(i, p), pull.set(i, prior);
      energies += dot(r, p), lengths += dot(p, p);
    }
    float energy = sum(energies) / nodes_;
    for (int step = 0; step < steps_; ++step) {
      Vec curvature = lengths * ridge;
      frame_.taps.forward(direction, [&](int i, Complex v) { image.set(i, v), curvature += dot(v, v); });
      const float length = energy / (sum(curvature) / nodes_ + kTiny);
      energies = lengths = Vec{};
      frame_.taps.adjoint(image, [&](int i, Complex v) {
        const Complex p = direction.at(i), r = residual.at(i) - (v + p * ridge) * length;
        x.set(i, x.at(i) + p * length), residual.set(i, r);
        energies += dot(r, r) * load(preconditioner + i);
      });
      if (step + 1 == steps_) break;
      const float last_energy = energy;
      energy = sum(energies) / nodes_;
      const float carry = energy / (last_energy + kTiny);
      for (int i = 0; i < padded; i += kLanes) {
        const Complex p = residual.at(i) * load(preconditioner + i) + direction.at(i) * carry;
        direction.set(i, p), lengths += dot(p, p);
      }
    }
    for (int i = 0; i < padded; i += kLanes) pull.set(i, (pull.at(i) - x.at(i)) * ridge);
  }

  const Frame& frame_;
  Grid grid_;
  const Dft& dft_;
  int steps_;
  float nodes_, off_diagonal_ = 0;
  Signal y_, solution_, residual_, pull_, direction_, image_;
  float *diagonal_, *preconditioner_, *power_;
};

}  // namespace
}  // namespace otfs
