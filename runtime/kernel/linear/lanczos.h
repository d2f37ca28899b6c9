// Measures what each stream sees of a matrix's eigenvalues, by Lanczos's method on random probes.
// A stream's probes are treated as one long vector, so they give one tridiagonal matrix.
#pragma once

#include "linear/matrix_operator.h"

namespace otfs {
namespace {

class Lanczos {
 public:
  Lanczos(const MatrixOperator& channel, Capacity capacity, Arena& arena)
      : channel_(channel), grid_(channel.grid) {
    const int run = (grid_.size + capacity.streams - 1) / capacity.streams;
    probes_ = (kSamples + grid_.size - 1) / grid_.size;
    if (probes_ > run) probes_ = run;
    for (int p = 0; p < probes_; ++p) now_[p] = grid_.signal(arena), last_[p] = grid_.signal(arena);
  }

  void measure(int stream, StreamSpectrum& spectrum) {
    const Run run = channel_.run(stream);
    draw(run);
    double length = __builtin_sqrt(static_cast<double>(run.count) * probes_), beside = 0;
    for (int k = 0;; ++k) {
      const double diagonal = multiply(static_cast<float>(1 / length), static_cast<float>(beside));
      float left[kMaxStreams];
      length = beside = __builtin_sqrt(remove_last(static_cast<float>(diagonal), left));
      spectrum.diagonal[k] = diagonal, spectrum.beside[k] = beside, spectrum.steps = k + 1;
      const bool is_whole = beside < kVanished;
      for (int s = 0; !k && s < channel_.streams(); ++s)
        spectrum.heard[s] = is_whole ? s == stream : left[s] / static_cast<float>(beside * beside);
      if (is_whole || k + 1 == StreamSpectrum::kMostSteps) return;
    }
  }

 private:
  // Each stream gets kSamples over the number of nodes as probes. Four times as many took twice the
  // time of a frame, and saved no errors.
  static constexpr int kSamples = 512, kMostProbes = 32;
  static_assert(kMostProbes * kMostProbes > kSamples);
  static constexpr double kVanished = 1e-3;

  // Random phases, and orthogonal to each other. As many probes as nodes give the exact trace.
  void draw(Run run) const {
    for (int p = 0; p < probes_; ++p) {
      grid_.clear(now_[p]), grid_.clear(last_[p]);
      for (int i = run.from; i < run.to; i += kLanes) {
        const Ints nodes = __builtin_convertvector(lane_numbers(), Ints) + i;
        Bits hash = ((Bits)nodes + 1) * 0x9e3779b1u;
        hash = (hash ^ hash >> 15) * 0x85ebca6bu;
        hash = (hash ^ hash >> 13) * 0xc2b2ae35u;
        const Vec turns =
            __builtin_convertvector((Ints)(hash >> 16), Vec) / 65536.0f +
            __builtin_convertvector(nodes * p % probes_, Vec) / static_cast<float>(probes_);
        now_[p].set(i, phasor(turns) * load(channel_.mask.re + i));
      }
    }
  }

  // Scales `now_` to unit length, and makes it `last_`. The new `now_` is its product with HᴴH,
  // less `beside` times the vector before. Returns the inner product of the two.
  double multiply(float scale, float beside) {
    Vec along{};
    for (int p = 0; p < probes_; ++p) {
      const Signal x = now_[p], next = last_[p];
      for (int i = 0; i < grid_.padded; i += kLanes) x.set(i, x.at(i) * scale);
      channel_.gram(
          x, [](int, int) {}, [](Signal, int, Complex v) { return v; },
          [&](int i, Complex v) {
            next.set(i, v - next.at(i) * beside);
            along += dot(next.at(i), x.at(i));
          });
      now_[p] = next, last_[p] = x;
    }
    return sum(along);
  }

  // Returns the energy that is left in `now_`, and writes each stream's part of it.
  double remove_last(float amount, float* left) const {
    double total = 0;
    for (int s = 0; s < channel_.streams(); ++s) {
      const Run run = channel_.run(s);
      Vec energy{};
      for (int p = 0; p < probes_; ++p) {
        for (int i = run.from; i < run.to; i += kLanes) {
          const Complex v = now_[p].at(i) - last_[p].at(i) * amount;
          now_[p].set(i, v), energy += dot(v, v);
        }
      }
      total += left[s] = sum(energy);
    }
    return total;
  }

  const MatrixOperator& channel_;
  Grid grid_;
  int probes_;
  Signal now_[kMostProbes], last_[kMostProbes];
};

}  // namespace
}  // namespace otfs
