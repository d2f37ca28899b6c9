// |H(t, f)|² over all antennas, on a lattice over time and frequency, in place of the eigenvalues
// of HᴴH; see otfs_deploy/_models/lmmse.py.
#pragma once

#include "linear/frame.h"
#include "simd/lanes.h"

namespace otfs {
namespace {

constexpr int kLatticePoints = 512, kLatticeStep = 189, kSharedPoints = 8;

// The turns by which `delay` lags at the frequencies of these points.
OTFS_INLINE Vec lattice_turns(Ints points, int delay) {
  return __builtin_convertvector(
             points * (kLatticeStep * delay % kLatticePoints) & (kLatticePoints - 1), Vec) /
         kLatticePoints;
}

// Paths have a value between samples too.
template <int Shared>
OTFS_INLINE Complex path_response(const Antenna& antenna, int first) {
  const Vec instant = __builtin_convertvector((lane_indices() + first) / Shared, Vec);
  const Vec time = (instant + 0.5f) * (1.0f * Shared / kLatticePoints);
  Complex response{};
  for (int p = 0; p < antenna.path_count; ++p) {
    const Path& path = antenna.paths[p];
    const Vec since_sent =
        time - static_cast<float>(path.delay) / static_cast<float>(antenna.grid.size);
    response = multiply_add(
        response,
        phasor(path.doppler * since_sent - lattice_turns(lane_indices() + first, path.delay)),
        {splat(path.re), splat(path.im)});
  }
  return response;
}

// Adds the power at the points of a vector of instants, from `first` on. Each instant serves a run
// of `Shared` points. It is Horner's rule, since the delays rise from zero with few gaps.
template <int Shared>
OTFS_INLINE void add_tap_power(const Antenna& antenna, int first, float* out) {
  const int width = antenna.grid.delay_bins, pitch = antenna.taps.pitch();
  int places[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) {
    const int sample = static_cast<int>((2LL * (first + lane) + 1) * antenna.grid.size /
                                        (2 * kLatticePoints / Shared));
    places[lane] = pitch == width ? sample : sample / width * pitch + sample % width;
  }
  Complex steps[Shared], responses[Shared] = {};
  for (int k = 0; k < Shared; ++k)
    steps[k] = phasor(-lattice_turns((lane_indices() + first) * Shared + k, 1));
  for (int d = antenna.delays.count - 1; d >= 0; --d) {
    const Signal tap = antenna.taps[d];
    const Complex value{gather(tap.re, places), gather(tap.im, places)};
    OTFS_UNROLL for (int k = 0; k < Shared; ++k) responses[k] =
        multiply_add(value, responses[k], steps[k]);
    const int* delays = antenna.delays.values;
    for (int gap = d ? delays[d] - delays[d - 1] : 1; gap > 1; --gap) {
      OTFS_UNROLL for (int k = 0; k < Shared; ++k) responses[k] = responses[k] * steps[k];
    }
  }
  OTFS_UNROLL for (int k = 0; k < Shared; ++k) {
    float* const to = out + first * Shared + k * kLanes;
    store(to, load(to) + dot(responses[k], responses[k]));
  }
}

// Reading taps is the slow part, so adaptive effort reads them at fewer instants.
template <int Shared>
void sample_power(const Frame& frame, float* out) {
  for (int i = 0; i < kLatticePoints; i += kLanes) store(out + i, splat(1e-6f));
  for (const Antenna& antenna : frame) {
    for (int i = 0; antenna.path_count && i < kLatticePoints; i += kLanes) {
      const Complex response = path_response<Shared>(antenna, i);
      store(out + i, load(out + i) + dot(response, response));
    }
    for (int i = 0; !antenna.path_count && i < kLatticePoints / Shared; i += kLanes)
      add_tap_power<Shared>(antenna, i, out);
  }
}

}  // namespace
}  // namespace otfs
