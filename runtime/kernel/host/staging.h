// One frame on its way to the compute kernel and back: checked, scaled, and in single precision.
#pragma once

#include <vector>

#include "host/request.h"

namespace otfs {

// `read` and `finish` throw std::invalid_argument, and allocate only to do that.
class Staging {
 public:
  // The buffers only ever grow.
  void make_room(const Request& request);

  // The scale is that of `scaled_inputs` in otfs_runtime/_detector.py.
  FrameIo read(const Model& model, const InstructionSet& set, const Request& request,
               std::size_t frame);

  // Checks the results, and writes the bits.
  static void finish(const Request& request, std::size_t frame, const FrameIo& io);

 private:
  std::vector<float> y_, channel_, dopplers_, mask_, prior_, llr_, symbols_;
  std::vector<std::int32_t> delays_;
};

}  // namespace otfs
