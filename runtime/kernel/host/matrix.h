// A caller's matrix as the kernel takes it: scaled, without its empty columns, and stored densely
// or sparsely by what it holds. Its memory only ever grows.
#pragma once

#include <vector>

#include "host/edges.h"
#include "host/request.h"

namespace otfs {

class PreparedMatrix {
 public:
  static constexpr int kMasked = -1, kEmpty = -2;

  // Throws std::invalid_argument. The kernel must still measure the spectra.
  void read(const MatrixRequest& request, std::size_t frame);

  Matrix matrix{};         // with no columns if nothing was sent or heard
  double scale = 1;        // that gives its columns a mean energy of one
  std::vector<int> nodes;  // for each of the caller's columns: its own in `matrix`, or why not

 private:
  template <class Entries>
  void read_entries(const MatrixRequest& request, double unit, Entries each_entry);
  void choose_nodes(const MatrixRequest& request, double unit);

  std::vector<double> energies_, factors_;
  std::vector<float> mask_, node_energies_, dense_;
  std::vector<int> row_lengths_, column_lengths_;
  SlicesBuilder forward_, adjoint_;
  Edges edges_;
};

}  // namespace otfs
