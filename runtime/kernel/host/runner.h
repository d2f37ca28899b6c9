// Runs batches on the chosen instruction set: workspaces, threads and the floating-point mode.
#pragma once

#include <array>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "exact/exact_detector.h"
#include "host/cpu.h"
#include "host/loader.h"
#include "host/matrix_staging.h"
#include "host/staging.h"
#include "host/stretches.h"

namespace otfs {

using StageTimes = std::array<double, kStageCount>;

class Runner {
 public:
  Runner(const Description& description, bool adaptive, const std::string& set);
  // For a `plain_spec`.
  Runner(const Spec& plain, const std::string& set) : model_(plain), set_(instruction_set(set)) {}

  const Model& model() const { return model_.get(); }
  const char* instruction_set_name() const { return set_.name; }
  // For paths if `taps` is zero. It is for a stretch if a large frame with that many taps is cut.
  std::size_t workspace_bytes(int taps = 0, bool slot_wrap = false) const;

  // Detects the frames from `first` up to `last`, and throws for the earliest one that is bad. Safe
  // to call from several threads at once. With `times`, it runs on one thread and adds to them.
  void run(const Request& request, std::size_t first, std::size_t last, int threads,
           StageTimes* times = nullptr);

  // The same for a matrix. One that all frames share is prepared once, and between() is called
  // after every `step` frames.
  void run(const MatrixRequest& request, int threads, std::size_t step = SIZE_MAX,
           const std::function<void()>& between = {});

  // One frame for one antenna, whose values are finite and near unit size, and which has
  // `tap_delays` and an `insight`. Safe to call from several threads at once.
  void run(const FrameIo& io);

 private:
  struct Free {
    void operator()(std::byte* memory) const;
  };
  struct Workspace {
    std::unique_ptr<std::byte, Free> memory;
    std::size_t bytes;
    Capacity capacity;
    int delay_bins;  // for which the memory is laid out; a matrix has one for each column
    Staging staging;
    StretchCopy stretch;
    std::vector<Piece> pieces;
    MatrixStaging matrix_staging;
    PreparedMatrix prepared;
    ExactDetector exact;
  };
  using Borrowed = std::unique_ptr<Workspace>;

  Borrowed borrow();
  void give_back(Borrowed workspace);
  void clear(Workspace& workspace, std::size_t bytes) const;
  void make_room(Workspace& workspace, const Model& sized, Capacity wanted) const;
  void make_room(Workspace& workspace, const Model& sized, const Request& request) const;
  void detect(const Model& sized, const Request& request, std::size_t frame, const Stretch* stretch,
              Workspace& workspace, StageTimes* times) const;
  void detect_pieces(const Request& request, std::size_t first, std::size_t last, int threads,
                     Workspace& own, StageTimes* times);
  // Returns the model with the matrix's columns as its grid.
  Model fit_to(Workspace& workspace, const Matrix& matrix) const;
  void prepare(const MatrixRequest& request, std::size_t frame, Workspace& workspace) const;
  void detect(const MatrixRequest& request, const PreparedMatrix& prepared, std::size_t frame,
              FrameIo io, Workspace& workspace) const;

  // Calls work(index, workspace) on up to that many threads, of which the caller has `own`.
  template <class Work>
  void share_out(std::size_t first, std::size_t last, int threads, Workspace& own, Work work);

  LoadedModel model_;
  const InstructionSet& set_;
  std::mutex mutex_;
  std::vector<Borrowed> idle_;
};

}  // namespace otfs
