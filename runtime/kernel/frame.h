// A frame scaled to unit channel energy, with its paths merged by delay and the padding dropped.
#pragma once

#include "taps.h"

namespace otfs {
namespace {

// As in otfs_deploy/_models/frame.py.
constexpr float kMinNoise = 1e-5f, kMaxNoise = 1e6f, kMaxAmplitude = 1e4f;

struct Path {
  float re, im, doppler;
  int delay, tap;  // `tap` indexes Frame::delays
};

struct Frame {
  Grid grid;
  int path_count = 0;
  Path paths[kMaxPaths];
  Delays delays;
  Taps taps;
  Signal y;
  float* mask;
  float noise_var = 0, data_count = 0;

  Frame(const Model& model, Arena& arena)
      : grid(model),
        taps(model, arena, delays, grid.delay_bins),
        y(grid.signal(arena)),
        mask(grid.plane(arena)) {}

  void read(const FrameIo& io) {
    const float strength = read_paths(io);
    const float energy = write_taps(), floor = 1e-4f * strength + 1e-30f;
    const float scale = 1 / __builtin_sqrtf(energy > floor ? energy : floor);
    for (int p = 0; p < path_count; ++p) paths[p].re *= scale, paths[p].im *= scale;
    for (int d = 0; d < delays.count; ++d) {
      for (int i = 0; i < grid.size; i += kLanes) taps[d].set(i, taps[d].at(i) * scale);
    }
    taps.finish();
    noise_var = clamp(io.noise_var * scale * scale, kMinNoise, kMaxNoise);
    read_samples(io, scale, strength > 0);
  }

  // A path's gain at the received samples from `i` on.
  OTFS_INLINE Complex path_tap(const Path& path, int i) const {
    const Vec sample = lane_numbers() + static_cast<float>(i - path.delay);
    return phasor(sample * (path.doppler / static_cast<float>(grid.size))) *
           Complex{splat(path.re), splat(path.im)};
  }

  // The Doppler bin nearest to a path, from 0 to N − 1.
  int nearest_bin(const Path& path) const {
    return modulo(static_cast<int>(__builtin_rintf(path.doppler)), grid.doppler_bins);
  }

 private:
  // Returns the sum of the squared gains.
  float read_paths(const FrameIo& io) {
    float strength = 0;
    path_count = delays.count = delays.longest = 0;
    for (int p = 0; p < io.paths; ++p) {
      Path path{io.gains[2 * p], io.gains[2 * p + 1], io.dopplers[p], io.delays[p], 0};
      if (path.re == 0 && path.im == 0) continue;
      while (path.tap < delays.count && delays.values[path.tap] != path.delay) ++path.tap;
      if (path.tap == delays.count) delays.values[delays.count++] = path.delay;
      if (path.delay > delays.longest) delays.longest = path.delay;
      strength += path.re * path.re + path.im * path.im;
      paths[path_count++] = path;
    }
    return strength;
  }

  // Returns the channel's energy.
  float write_taps() {
    for (int d = 0; d < delays.count; ++d) grid.clear(taps[d]);
    for (int p = 0; p < path_count; ++p) {
      const Path path = paths[p];
      const Signal tap = taps[path.tap];
      for (int i = 0; i < grid.size; i += kLanes) tap.set(i, tap.at(i) + path_tap(path, i));
    }
    Vec energy{};
    for (int d = 0; d < delays.count; ++d) {
      grid.clear_padding(taps[d]);
      for (int i = 0; i < grid.size; i += kLanes) energy += dot(taps[d].at(i), taps[d].at(i));
    }
    return sum(energy) / static_cast<float>(grid.size);
  }

  void read_samples(const FrameIo& io, float scale, bool any_signal) {
    const int size = grid.size;
    float* __restrict re = y.re, * __restrict im = y.im, * __restrict data = mask;
    for (int i = 0; i < size; ++i) re[i] = io.y[2 * i], im[i] = io.y[2 * i + 1];
    for (int i = 0; i < size; ++i) data[i] = !any_signal ? 0 : io.mask ? io.mask[i] : 1;
    Vec count{};
    for (int i = 0; i < size; i += kLanes) {
      store(re + i, clamp(load(re + i) * scale, -kMaxAmplitude, kMaxAmplitude));
      store(im + i, clamp(load(im + i) * scale, -kMaxAmplitude, kMaxAmplitude));
      count += load(data + i);
    }
    data_count = sum(count);
  }
};

}  // namespace
}  // namespace otfs
