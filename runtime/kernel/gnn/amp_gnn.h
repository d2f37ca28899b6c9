// AMP-GNN; otfs_deploy/_models/amp_gnn.py is the readable twin.
#pragma once

#include "gnn/beliefs.h"
#include "gnn/neighbours.h"
#include "linear/amp_operators.h"

namespace otfs {
namespace {

template <int Levels>
class AmpGnn {
 public:
  AmpGnn(const Model& model, Capacity capacity, Arena& arena)
      : model_(model),
        frame_(model, capacity, arena),
        grid_(model),
        dft_(model, arena),
        channel_(model, capacity, arena, frame_.antennas[0], dft_),
        gnn_(model, arena, 2 * grid_.padded / kBlock),
        node_size_(model.project.outputs),
        neighbours_{Neighbours(model, arena, node_size_), Neighbours(model, arena, node_size_)},
        outputs_(model, arena),
        nodes_(arena.take<Row>(static_cast<std::size_t>(2 * grid_.padded / kBlock) * node_size_ +
                               kOutputTile)) {
    Signal* signals[] = {&mean_,       &variance_,  &residual_,  &row_sums_,      &forward_[0],
                         &forward_[1], &spread_[0], &spread_[1], &weighted_sums_, &estimate_,
                         &r_var_,      &matched_,   &energy_,    &edges_};
    for (Signal* signal : signals) *signal = grid_.signal(arena);
  }

  void detect(const FrameIo& io, Stopwatch& watch) {
    prepare(io);
    watch.lap(kSetUp);
    for (int t = 0; t < model_.iterations; ++t) {
      amp();
      watch.lap(kLinear);
      refine(t + 1 == model_.iterations, watch);
    }
    outputs_.write(mean_, io);
    if (io.misfit) {
      channel_.apply(mean_, forward_);
      *io.misfit = 2 * mean_square_error() / frame_.noise_var;
    }
    watch.lap(kReadout);
  }

 private:
  static constexpr float kTiny = 1e-6f;

  void prepare(const FrameIo& io) {
    frame_.read(io);
    channel_.prepare();
    for (Neighbours& each : neighbours_) each.prepare(frame_.antennas[0]);
    gnn_.reset();
    for (int i = 0; i < grid_.padded; i += kLanes) {
      const Vec half = load(frame_.mask.re + i) * 0.5f;
      mean_.set(i, {splat(1), splat(1)}), variance_.set(i, {half, half});
    }
    const Signal sums[] = {forward_[0], row_sums_};
    channel_.apply(mean_, sums);
    grid_.clear(mean_), grid_.clear(residual_);
  }

  // Leaves Hᵀs in estimate_, 1/ν_r in r_var_, and ỹᵀh̃, h̃ᵀh̃ and Σe in matched_, energy_ and edges_.
  void amp() {
    channel_.apply(mean_, forward_);
    channel_.squared(variance_, spread_);
    const float noise_var = frame_.noise_var / 2, mismatch = model_.amp ? 0 : mean_square_error();
    const float amp = model_.amp, learned = model_.idi == Idi::kLearned;
    for (int part = 0; part < 2; ++part) {
      const float *y = frame_.antennas[0].y.part(part), *predicted = forward_[0].part(part),
                  *sums = row_sums_.part(part);
      float *main = forward_[1].part(part), *z_var = spread_[0].part(part),
            *main_var = spread_[1].part(part);
      float *residual = residual_.part(part), *weighted = weighted_sums_.part(part);
      for (int i = 0; i < grid_.size; i += kLanes) {
        const Vec error = load(y + i) - load(predicted + i), spread = load(z_var + i);
        const Vec z_precision = 1.0f / (amp * spread + mismatch + noise_var);
        const Vec idi_precision =
            1.0f / (learned * max(spread - load(main_var + i), Vec{}) + noise_var);
        store(residual + i, (error + amp * spread * load(residual + i)) * z_precision);
        store(main + i, (learned ? error + load(main + i) : load(y + i)) * idi_precision);
        store(weighted + i, load(sums + i) * idi_precision);
        store(z_var + i, z_precision), store(main_var + i, idi_precision);
      }
    }
    channel_.transposed(AmpOperators::kFull, residual_, estimate_);
    channel_.transposed(AmpOperators::kMain, forward_[1], matched_);
    channel_.transposed(AmpOperators::kMain, weighted_sums_, edges_);
    channel_.squared_transposed(AmpOperators::kFull, spread_[0], r_var_);
    channel_.squared_transposed(AmpOperators::kMain, spread_[1], energy_);
  }

  float mean_square_error() const {
    Vec total{};
    for (int i = 0; i < grid_.size; i += kLanes) {
      const Complex error = frame_.antennas[0].y.at(i) - forward_[0].at(i);
      total += dot(error, error);
    }
    return sum(total) / static_cast<float>(2 * grid_.size);
  }

  void refine(bool last, Stopwatch& watch) {
    for (int i = 0; i < grid_.padded; i += kBlock) {
      for (int part = 0; part < 2; ++part) write_features(i, part);
      share(i, 0);
    }
    watch.lap(kLinear);
    if (!model_.rounds) {
      for (int i = 0; i < grid_.padded; i += kBlock) {
        for (int part = 0; part < 2; ++part) read_out(i, part, nullptr, last);
      }
    }
    for (int round = 0; round < model_.rounds; ++round) {
      for (int channel = 0; channel < channels(round); ++channel)
        neighbours_[round & 1].average(channel);
      Mlp encode = model_.encode;
      if (!round) encode.layers[0] = model_.embed;
      watch.lap(kAggregation);
      for (int i = 0; i < grid_.padded; i += kBlock) {
        for (int part = 0; part < 2; ++part) {
          Row* state = gnn_.state(i, part);
          update(i, part, round, encode, watch);
          if (round + 1 < model_.rounds) {
            project(state, i, part);
            if (part) share(i, round + 1);
            watch.lap(kUpdate);
          } else {
            read_out(i, part, gnn_.readout(state), last);
            watch.lap(kReadout);
          }
        }
      }
    }
  }

  // Turns what `amp` left into r, ν_r, the GNN's attributes and the embedding's inputs.
  void write_features(int block, int part) {
    Row* inputs = nodes(block, part);
    OTFS_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
      const int i = block + v * kLanes;
      const auto at = [=](Signal s) { return s.part(part) + i; };
      const Vec r_var = 1.0f / (load(at(r_var_)) + kTiny),
                inverse_energy = 1.0f / (load(at(energy_)) + kTiny);
      const Vec mean = load(at(mean_)),
                estimate = clamp(mean + r_var * load(at(estimate_)), -1e3f, 1e3f);
      const Vec deviation = sqrt(r_var);
      inputs[0].v[v] = feature(load(at(matched_)) * inverse_energy);
      inputs[1].v[v] = feature(log(inverse_energy) * 0.25f);
      store(at(edges_), feature(load(at(edges_)) * inverse_energy - 1.0f));
      store(at(estimate_), estimate), store(at(r_var_), deviation);
      store(at(matched_), feature((estimate - mean) / deviation)),
          store(at(energy_), feature(log(r_var) * 0.25f));
    }
  }

  Row* nodes(int block, int part) const {
    return nodes_ + static_cast<std::ptrdiff_t>(2 * (block / kBlock) + part) * node_size_;
  }

  // The first round works on the embedding's inputs, which are fewer than its outputs.
  int channels(int round) const { return round ? node_size_ : kAmpNodeInputs; }

  void project(const Row* state, int block, int part) const {
    Row* features = nodes(block, part);
    const int size = node_size_;
    dense(model_.project, state, model_.project.inputs, nullptr, [=](int o, int v, Vec x) {
      if (o < size) features[o].v[v] = x;
    });
  }

  // Gives `round` the sum of each symbol's two nodes.
  void share(int block, int round) const {
    const Row *real = nodes(block, 0), *imag = nodes(block, 1);
    for (int channel = 0; channel < channels(round); ++channel) {
      float* cells = neighbours_[round & 1].cells(channel) + block;
      OTFS_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
        store(cells + v * kLanes, real[channel].v[v] + imag[channel].v[v]);
      }
    }
  }

  void update(int block, int part, int round, const Mlp& encode, Stopwatch& watch) const {
    const Neighbours& neighbours = neighbours_[round & 1];
    const int size = channels(round);
    const auto copy = [=](Row& row, const float* plane) {
      OTFS_UNROLL for (int v = 0; v < kBlockVectors; ++v) row.v[v] =
          load(plane + block + v * kLanes);
    };
    const Row* own = nodes(block, part);
    for (int channel = 0; channel < size; ++channel) {
      OTFS_UNROLL for (int v = 0; v < kBlockVectors; ++v) gnn_.message[channel].v[v] =
          own[channel].v[v];
      if (!part) copy(gnn_.message[size + channel], neighbours.cells(channel));
    }
    copy(gnn_.message[2 * size], edges_.part(part));
    // The embedding's bias is in the neighbours' mean only if there are any.
    for (Vec& flag : gnn_.message[2 * size + 1].v) flag = splat(neighbours.any());
    gnn_.update(encode, gnn_.state(block, part), watch, [&](Row* attributes) {
      OTFS_UNROLL for (int v = 0; v < kBlockVectors; ++v) attributes[0].v[v] =
          feature(load(estimate_.part(part) + block + v * kLanes));
      copy(attributes[1], matched_.part(part));
      copy(attributes[2], energy_.part(part));
    });
  }

  void read_out(int block, int part, const Row* readout, bool last) const {
    for (int v = 0; v < kBlockVectors; ++v) {
      const int i = block + v * kLanes;
      const Vec estimate = load(estimate_.part(part) + i), deviation = load(r_var_.part(part) + i);
      const Vec precision = 1.0f / (deviation * deviation), mask = load(frame_.mask.re + i);
      Gaussian gaussian{estimate, precision};
      Vec logits[Levels] = {};
      if (readout) gaussian = correction(estimate, deviation, precision, readout, v);
      for (int s = 0; readout && s < Levels; ++s) logits[s] = readout[kCorrections + s].v[v];
      const Belief<Levels> belief(model_, gaussian.centre, gaussian.precision, logits);
      const Moments moments = belief.moments(mask);
      store(mean_.part(part) + i, moments.mean), store(variance_.part(part) + i, moments.variance);
      if (last) outputs_.record(i, part, belief, mask);
    }
  }

  const Model& model_;
  Frame frame_;
  Grid grid_;
  Dft dft_;
  AmpOperators channel_;
  Gnn gnn_;
  int node_size_;
  Neighbours neighbours_[2];  // one round reads the first while it fills the second
  Outputs<Levels> outputs_;
  Row* nodes_;
  Signal mean_, variance_, residual_, row_sums_, forward_[2], spread_[2], weighted_sums_;
  Signal estimate_, r_var_, matched_, energy_, edges_;
};

}  // namespace
}  // namespace otfs
