// Compiled once for each instruction set, with OTFS_SET and OTFS_SET_NAME defined by the build.
#include "gnn/amp_gnn.h"
#include "gnn/vamp_gnn.h"
#include "linear/lanczos.h"
#include "linear/tap_operator.h"

namespace otfs {
namespace {

// Constructing a detector only lays its buffers out in the arena.
template <template <int> class Detector, int MostLevels = kMaxLevels, class Use>
void with_levels(const Model& model, Capacity capacity, Arena& arena, Use use) {
  if constexpr (MostLevels > 2) {
    if (model.level_count < MostLevels)
      return with_levels<Detector, MostLevels / 2>(model, capacity, arena, use);
  }
  use(Detector<MostLevels>(model, capacity, arena));
}

template <int Levels>
using OnTaps = VampGnn<Levels, TapOperator>;
template <int Levels>
using OnMatrix = VampGnn<Levels, MatrixOperator>;

// A matrix's workspace starts with what measures it.
struct Meter {
  MatrixOperator channel;
  Lanczos lanczos;

  Meter(const Model& model, Capacity capacity, Arena& arena)
      : channel(model, capacity, arena), lanczos(channel, capacity, arena) {}
};

template <class Use>
void with_detector(const Model& model, Capacity capacity, Arena& arena, Use use) {
  if (model.family == Family::kAmp)
    return with_levels<AmpGnn, kMaxAmpLevels>(model, capacity, arena, use);
  if (!capacity.matrix_rows) return with_levels<OnTaps>(model, capacity, arena, use);
  [[maybe_unused]] const Meter skipped(model, capacity, arena);
  with_levels<OnMatrix>(model, capacity, arena, use);
}

std::size_t workspace_bytes(const Model& model, Capacity capacity) {
  Arena arena(nullptr);
  with_detector(model, capacity, arena, [](auto&&) {});
  return arena.used();
}

void detect(const Model& model, Capacity capacity, const FrameIo& io, std::byte* workspace,
            double* stage_ns) {
  Stopwatch watch(stage_ns);
  Arena arena(workspace);
  with_detector(model, capacity, arena, [&](auto&& detector) { detector.detect(io, watch); });
}

void measure(const Model& model, Capacity capacity, Matrix& matrix, std::byte* workspace) {
  Arena arena(workspace);
  Meter meter(model, capacity, arena);
  meter.channel.read(matrix);
  for (int s = 0; s < matrix.streams; ++s) meter.lanczos.measure(s, matrix.spectra[s]);
}

// Magnitudes rise with their bits, and infinity and NaN come last. This is the first to read a
// caller's array, and several streams fetch it faster than one.
template <class Real, class Bits>
Real peak(const Real* values, std::size_t count) {
  typedef Bits Lanes __attribute__((vector_size(sizeof(Vec))));
  constexpr std::size_t kStreams = 4, kWidth = sizeof(Lanes) / sizeof(Bits);
  constexpr Bits kMagnitude = ~(Bits{1} << (8 * sizeof(Bits) - 1));
  const auto raise = [](auto& most, const Real* at) {
    auto bits = most;
    std::memcpy(&bits, at, sizeof bits);
    bits &= kMagnitude, most = bits > most ? bits : most;
  };
  const std::size_t each = count / (kStreams * kWidth) * kWidth;
  Lanes highest{};
  for (std::size_t i = 0; i < each; i += kWidth) {
    OTFS_UNROLL for (std::size_t s = 0; s < kStreams; ++s) {
      prefetch(reinterpret_cast<const float*>(values + s * each + i) + 512);
      raise(highest, values + s * each + i);
    }
  }
  Bits most = 0;
  for (std::size_t lane = 0; lane < kWidth; ++lane)
    most = highest[lane] > most ? highest[lane] : most;
  for (std::size_t i = kStreams * each; i < count; ++i) raise(most, values + i);
  Real largest;
  std::memcpy(&largest, &most, sizeof largest);
  return largest;
}

void subtract_product(Tile& out, const Tile& a, bool transposes, const Tile& b) {
  typedef double Doubles __attribute__((vector_size(sizeof(Vec)), may_alias));
  constexpr int kWidth = kLanes / 2;
  const int row_step = transposes ? 1 : kTile, inner_step = transposes ? kTile : 1;
  for (int c = 0; c < kTile; c += kWidth) {
    Doubles sums[kTile];
    OTFS_UNROLL for (int r = 0; r < kTile; ++r) sums[r] = *reinterpret_cast<Doubles*>(&out.v[r][c]);
    for (int k = 0; k < kTile; ++k) {
      const Doubles row = *reinterpret_cast<const Doubles*>(&b.v[k][c]);
      const double* const factors = reinterpret_cast<const double*>(&a) + k * inner_step;
      OTFS_UNROLL for (int r = 0; r < kTile; ++r) sums[r] -= row * factors[r * row_step];
    }
    OTFS_UNROLL for (int r = 0; r < kTile; ++r) * reinterpret_cast<Doubles*>(&out.v[r][c]) =
        sums[r];
  }
}

double multiply_adds(long rounds) {
  constexpr int kChains = 12;  // enough to hide the latency on two ports
  volatile float seed = 0.5f;
  const Vec factor = splat(seed), term = splat(seed);
  Vec chains[kChains];
  OTFS_UNROLL for (int c = 0; c < kChains; ++c) chains[c] = splat(seed);
  for (long round = 0; round < rounds; ++round) {
    OTFS_UNROLL for (int c = 0; c < kChains; ++c) chains[c] = chains[c] * factor + term;
  }
  OTFS_UNROLL for (int c = 0; c < kChains; ++c) seed = sum(chains[c]);
  return static_cast<double>(rounds) * kChains * kLanes;
}

}  // namespace

const InstructionSet OTFS_SET = {OTFS_SET_NAME,
                                 workspace_bytes,
                                 detect,
                                 measure,
                                 peak<float, std::int32_t>,
                                 peak<double, std::int64_t>,
                                 subtract_product,
                                 multiply_adds};

}  // namespace otfs
