#include "host/runner.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstring>
#include <exception>
#include <new>
#include <stdexcept>
#include <thread>

#include "host/denormals.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif
#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

namespace otfs {
namespace {

constexpr std::align_val_t kAlignment{64};

// A large frame streams through more pages than the TLB holds. The system may refuse the hint.
void prefer_huge_pages([[maybe_unused]] std::byte* memory, [[maybe_unused]] std::size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr std::size_t kHugePage = 2 << 20;
  void* start = memory;
  if (std::align(kHugePage, kHugePage, start, bytes))
    madvise(start, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

Model with_bins(Model model, int delay_bins) {
  model.delay_bins = delay_bins;
  return model;
}

}  // namespace

double now_ns() {
  return std::chrono::duration<double, std::nano>(
             std::chrono::steady_clock::now().time_since_epoch())
      .count();
}

Runner::Runner(const Description& description, bool adaptive, const std::string& set)
    : model_(description, adaptive), set_(instruction_set(set)) {}

std::size_t Runner::workspace_bytes(int taps, bool slot_wrap) const {
  const Capacity room{taps ? taps : model().max_paths, slot_wrap};
  return set_.workspace_bytes(with_bins(model(), piece_bins(model(), room.taps - 1)), room);
}

void Runner::Free::operator()(std::byte* memory) const { ::operator delete(memory, kAlignment); }

Runner::Borrowed Runner::borrow() {
  const std::lock_guard lock(mutex_);
  if (idle_.empty()) return std::make_unique<Workspace>();
  Borrowed workspace = std::move(idle_.back());
  idle_.pop_back();
  return workspace;
}

// After a failure a workspace may hold NaN, so it is not given back.
void Runner::give_back(Borrowed workspace) {
  const std::lock_guard lock(mutex_);
  idle_.push_back(std::move(workspace));
}

void Runner::clear(Workspace& workspace, std::size_t bytes) const {
  if (bytes > workspace.bytes) {
    workspace.memory.reset();
    workspace.memory.reset(static_cast<std::byte*>(::operator new(bytes, kAlignment)));
    workspace.bytes = bytes;
    prefer_huge_pages(workspace.memory.get(), bytes);
  }
#if defined(__SANITIZE_ADDRESS__)
  ASAN_UNPOISON_MEMORY_REGION(workspace.memory.get(), bytes);
#endif
  std::memset(workspace.memory.get(), 0, bytes);
}

// The room only ever grows, so channels of changing sizes soon stop allocating.
void Runner::make_room(Workspace& workspace, const Model& sized, Capacity wanted) const {
  Capacity& room = workspace.capacity;
  if (wanted.taps <= room.taps && wanted.slot_wrap <= room.slot_wrap &&
      wanted.has_guard <= room.has_guard && sized.delay_bins == workspace.delay_bins)
    return;
  room = {std::max(wanted.taps, room.taps), wanted.slot_wrap || room.slot_wrap, 0, 0,
          wanted.has_guard || room.has_guard};
  workspace.delay_bins = sized.delay_bins;
  clear(workspace, set_.workspace_bytes(sized, room));
}

void Runner::make_room(Workspace& workspace, const Model& sized, const Request& request) const {
  const otfs_input& input = request.input;
  const int taps = input.tap_count ? static_cast<int>(input.tap_count) : sized.max_paths;
  make_room(workspace, sized, Capacity{taps, input.wrap == OTFS_WRAP_SLOT});
  workspace.staging.make_room(request);
}

Model Runner::fit_to(Workspace& workspace, const Matrix& matrix) const {
  Model sized = model();
  sized.delay_bins = matrix.columns, sized.doppler_bins = 1;
  Capacity& room = workspace.capacity;
  if (room.matrix_rows != matrix.rows || room.streams != matrix.streams ||
      workspace.delay_bins != matrix.columns) {
    room = {0, false, matrix.rows, matrix.streams}, workspace.delay_bins = matrix.columns;
    clear(workspace, set_.workspace_bytes(sized, room));
  }
  return sized;
}

void Runner::run(const FrameIo& io) {
  Borrowed workspace = borrow();
  // A slot wrap needs room for the longest delay, whichever taps are left out.
  const int taps = io.slot_wrap ? io.tap_delays[io.tap_count - 1] + 1 : io.tap_count;
  make_room(*workspace, model(), Capacity{taps, io.slot_wrap, 0, 0, io.data_bins.count > 0});
  {
    [[maybe_unused]] const FlushDenormals mode;
    set_.detect(model(), workspace->capacity, io, workspace->memory.get(), nullptr);
  }
  if (!std::isfinite(io.insight->errors))
    throw std::invalid_argument("model: gave NaN on the native back end; it is unusable");
  give_back(std::move(workspace));
}

template <class Work>
void Runner::share_out(std::size_t first, std::size_t last, int threads, Workspace& own,
                       Work work) {
  const std::size_t workers = std::clamp<std::size_t>(last - first, 1, std::max(threads, 1));
  std::atomic<std::size_t> next{first};
  std::exception_ptr failure;
  std::size_t failed_frame = last;
  const auto serve = [&](Workspace* workspace) {
    for (std::size_t frame; (frame = next++) < last;) {
      try {
        work(frame, *workspace);
      } catch (...) {
        next = last;
        const std::lock_guard lock(mutex_);
        if (frame < failed_frame) failed_frame = frame, failure = std::current_exception();
      }
    }
  };

  // Helpers last for one batch. Starting one costs a tenth of a frame, and none outlives a fork.
  struct Helper {
    Borrowed workspace;
    std::thread thread;
    ~Helper() {
      if (thread.joinable()) thread.join();
    }
  };
  std::vector<Helper> helpers(workers - 1);
  for (Helper& helper : helpers) {
    helper.workspace = borrow();
    helper.thread = std::thread(serve, helper.workspace.get());
  }
  serve(&own);
  for (Helper& helper : helpers) helper.thread.join();
  if (failure) std::rethrow_exception(failure);
  for (Helper& helper : helpers) give_back(std::move(helper.workspace));
}

void Runner::detect(const Model& sized, const Request& request, std::size_t frame,
                    const Stretch* stretch, Workspace& workspace, StageTimes* times) const {
  make_room(workspace, sized, request);
  FrameIo io = workspace.staging.read(sized, set_, request, frame);
  io.stretch = stretch;
  {
    // Not around the scaling, since a caller's unit of measure may make its values denormal.
    [[maybe_unused]] const FlushDenormals mode;
    set_.detect(sized, workspace.capacity, io, workspace.memory.get(),
                times ? times->data() : nullptr);
  }
  Staging::finish(request, frame, io);
}

void Runner::detect_pieces(const Request& request, std::size_t first, std::size_t last, int threads,
                           Workspace& own, StageTimes* times) {
  std::vector<Piece>& pieces = own.pieces;
  pieces.clear();
  for (std::size_t frame = first; frame < last; ++frame)
    cut_frame(model(), frame, longest_delay(model(), request, frame), pieces);
  const int bins = model().delay_bins;
  share_out(0, pieces.size(), threads, own, [&](std::size_t index, Workspace& workspace) {
    Piece& piece = pieces[index];
    if (piece.bins == bins) return detect(model(), request, piece.frame, nullptr, workspace, times);
    const Model narrow = with_bins(model(), piece.bins);
    detect(narrow, workspace.stretch.gather(narrow, request, piece), 0, &piece.stretch, workspace,
           times);
    workspace.stretch.scatter(narrow, request, piece);
  });
  for (const Piece& piece : pieces) {
    if (!request.output.misfit || piece.bins == bins) continue;
    float& mean = request.output.misfit[piece.frame];
    const float share = static_cast<float>(piece.to - piece.from) / static_cast<float>(bins);
    mean = (piece.from ? mean : 0) + share * piece.misfit;
  }
}

void Runner::run(const Request& request, std::size_t first, std::size_t last, int threads,
                 StageTimes* times) {
  if (times) threads = 1;
  Borrowed own = borrow();
  if (has_large_frames(model())) {
    detect_pieces(request, first, last, threads, *own, times);
  } else {
    // Even if the helpers take every frame, so that the next call allocates nothing.
    make_room(*own, model(), request);
    share_out(first, last, threads, *own, [&](std::size_t frame, Workspace& workspace) {
      detect(model(), request, frame, nullptr, workspace, times);
    });
  }
  give_back(std::move(own));
}

void Runner::prepare(const MatrixRequest& request, std::size_t frame, Workspace& workspace) const {
  Matrix& matrix = workspace.prepared.matrix;
  workspace.prepared.read(set_, request, frame);
  if (!matrix.columns || matrix.has_small_blocks) return;
  const Model sized = fit_to(workspace, matrix);
  [[maybe_unused]] const FlushDenormals mode;
  set_.measure(sized, workspace.capacity, matrix, workspace.memory.get());
}

void Runner::detect(const MatrixRequest& request, const PreparedMatrix& prepared, std::size_t frame,
                    FrameIo io, Workspace& workspace) const {
  const auto iterate = [&](bool* needs_exact) {
    const Model sized = fit_to(workspace, prepared.matrix);
    io.needs_exact = needs_exact;
    [[maybe_unused]] const FlushDenormals mode;
    set_.detect(sized, workspace.capacity, io, workspace.memory.get(), nullptr);
  };
  ExactDetector& exact = workspace.exact;
  const auto improve = [&](bool with_masked) {
    if (prepared.kept > ExactDetector::kMostEntries) return false;
    prepared.hand_over(request, frame, with_masked, model().axes, exact);
    return exact.improve(model(), set_, io);
  };
  float misfit;
  if (!io.misfit) io.misfit = &misfit;
  if (prepared.matrix.has_small_blocks) {
    prepared.hand_over(request, frame, false, model().axes, exact);
    exact.detect(model(), set_, io);
  } else {
    bool needs_exact = false;
    iterate(&needs_exact);
    if (needs_exact && !improve(false)) iterate(nullptr);
  }
  // A pilot may have been left in y.
  const std::vector<int>& nodes = prepared.nodes;
  if (model().adaptive && *io.misfit > misfit_limit(request.input.rows) &&
      std::count(nodes.begin(), nodes.end(), PreparedMatrix::kMasked))
    improve(true);
}

void Runner::run(const MatrixRequest& request, int threads, std::size_t step,
                 const std::function<void()>& between) {
  Borrowed own = borrow();
  if (request.is_shared) prepare(request, 0, *own);
  const auto work = [&](std::size_t frame, Workspace& workspace) {
    if (!request.is_shared) prepare(request, frame, workspace);
    const PreparedMatrix& prepared = request.is_shared ? own->prepared : workspace.prepared;
    const FrameIo io = workspace.matrix_staging.read(set_, request, prepared, frame);
    if (prepared.matrix.columns) detect(request, prepared, frame, io, workspace);
    workspace.matrix_staging.finish(model(), request, prepared, frame);
  };
  for (std::size_t first = 0, last, frames = request.input.frames; first < frames; first = last) {
    if (first && between) between();
    last = first + std::min(step, frames - first);
    share_out(first, last, threads, *own, work);
  }
  give_back(std::move(own));
}

}  // namespace otfs
