// Products with H and then with Hᴴ, in time and over all antennas.
#pragma once

#include "linear/frame.h"

namespace otfs {
namespace {

class Gram {
 public:
  Gram(const Frame& frame, Arena& arena)
      : frame_(frame),
        grid_(frame.grid),
        image_(grid_.signal(arena, grid_.delay_bins)),
        total_(grid_.signal(arena)) {}

  // Calls emit(i, Σ Gᴴ·between(y, i, Gx)) for every vector. Before it reads a range of `x`,
  // which needs a margin of M, it calls prepare(from, to), once for each element.
  template <class Prepare, class Between, class Emit>
  OTFS_INLINE void apply(Signal x, Prepare prepare, Between between, Emit emit) const {
    if (frame_.antenna_count == 1 && !frame_.slot_wrap) return stream(x, prepare, between, emit);
    const Signal image = image_, total = total_;
    prepare(0, grid_.padded);
    grid_.clear(total);
    for (const Antenna& antenna : frame_) {
      antenna.taps.apply(x, image);
      for (int i = 0; i < grid_.padded; i += kLanes)
        image.set(i, between(antenna.y, i, image.at(i)));
      antenna.taps.add_adjoint(image, total);
    }
    for (int i = 0; i < grid_.padded; i += kLanes) emit(i, total.at(i));
  }

 private:
  static constexpr int kStride = 192;
  static_assert(kStride % kBlock == 0);

  // Memory is the bottleneck, so all three steps follow each other through the frame in strides
  // that stay in the L1 cache. The wrap makes the frame's end the first part to be needed.
  template <class Prepare, class Between, class Emit>
  OTFS_INLINE void stream(Signal x, Prepare prepare, Between between, Emit emit) const {
    const Antenna& antenna = frame_.antennas[0];
    const Signal image = image_;
    const int longest = antenna.delays.longest, end = grid_.padded;
    const int tail = (grid_.size - longest) / kBlock * kBlock;
    prepare(tail, end);
    grid_.extend(x, longest, 0);
    for (int from = 0, returned = 0; from < end; from += kStride) {
      const int to = from + kStride < end ? from + kStride : end;
      if (from < tail) prepare(from, to < tail ? to : tail);
      antenna.taps.forward_blocks(
          x, from, to, [&](int i, Complex v) { image.set(i, between(antenna.y, i, v)); });
      if (to == end) grid_.extend(image, 0, longest);
      const int ready = to == end ? end : to - round_up(longest, kBlock);
      if (ready > returned)
        antenna.taps.adjoint_blocks(image, returned, ready, emit), returned = ready;
    }
  }

  const Frame& frame_;
  Grid grid_;
  Signal image_, total_;
};

}  // namespace
}  // namespace otfs
