// A caller's matrix as the kernel takes it: scaled, without its empty columns, and stored densely
// or sparsely by what it holds. Its memory only ever grows.
#pragma once

#include <vector>

#include "exact/exact_detector.h"
#include "host/edges.h"
#include "host/request.h"

namespace otfs {

class PreparedMatrix {
 public:
  static constexpr int kMasked = -1, kEmpty = -2;

  // Throws std::invalid_argument. The kernel must still measure the spectra.
  void read(const InstructionSet& set, const MatrixRequest& request, std::size_t frame);

  // Gives `exact` the entries of the frame that was read, and perhaps its masked columns too.
  void hand_over(const MatrixRequest& request, std::size_t frame, bool with_masked, int axes,
                 ExactDetector& exact) const;

  Matrix matrix{};         // with no columns if nothing was sent or heard
  double scale = 1;        // that gives its columns a mean energy of one
  std::size_t kept = 0;    // of the entries
  std::vector<int> nodes;  // for each of the caller's columns: its own in `matrix`, or why not

 private:
  template <class Visit>
  void each_kept(const MatrixRequest& request, std::size_t frame, Visit visit) const;
  void choose_nodes(const MatrixRequest& request);
  bool has_small_blocks(const MatrixRequest& request, std::size_t frame);
  void store(const MatrixRequest& request, std::size_t frame);

  double unit_ = 1;  // a scale at which no square overflows
  std::vector<double> energies_, factors_;
  std::vector<float> mask_, node_energies_, dense_;
  std::vector<int> row_lengths_, column_lengths_, leaders_, sizes_, row_members_;
  SlicesBuilder forward_, adjoint_;
  Edges edges_;
};

}  // namespace otfs
