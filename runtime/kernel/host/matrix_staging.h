// One frame of a matrix's batch on its way to the compute kernel, in the order of its nodes, and
// back to the caller's columns.
#pragma once

#include <vector>

#include "host/matrix.h"

namespace otfs {

// Both steps throw std::invalid_argument.
class MatrixStaging {
 public:
  FrameIo read(const InstructionSet& set, const MatrixRequest& request,
               const PreparedMatrix& prepared, std::size_t frame);

  // A column that is empty keeps its prior, and a masked one gets zeros.
  void finish(const Model& model, const MatrixRequest& request, const PreparedMatrix& prepared,
              std::size_t frame);

 private:
  std::vector<float> y_, prior_, llr_, symbols_;  // `prior_` is the caller's
  std::vector<float> node_prior_, node_llr_, node_symbols_;
};

}  // namespace otfs
