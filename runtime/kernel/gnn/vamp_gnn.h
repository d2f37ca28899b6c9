// VAMP-GNN. Its readable twins are vamp_gnn.py and adaptive.py in otfs_deploy/_models.
#pragma once

#include "gnn/denoiser.h"
#include "gnn/effort.h"
#include "linear/node_ep.h"

namespace otfs {
namespace {

template <int Levels>
class VampGnn {
 public:
  VampGnn(const Model& model, Capacity capacity, Arena& arena)
      : model_(model),
        frame_(model, capacity, arena),
        grid_(model),
        dft_(model, arena),
        interference_(model, capacity, arena, dft_),
        linear_(model, arena, frame_, dft_, interference_),
        beliefs_(model, arena, frame_),
        node_ep_(model, model.adaptive ? kLargestDenseGrid : 0, arena),
        first_layer_(arena.take(kMaxWidth * (kVampNodeFeatures + 1))) {
    for (Signal* signal : {&prior_, &pull_, &leakage_}) *signal = grid_.signal(arena);
  }

  void detect(const FrameIo& io, Stopwatch& watch) {
    frame_.read(io);
    beliefs_.known.read(io.prior);
    interference_.prepare(frame_);
    linear_.prepare();
    const float least = 1e-6f * static_cast<float>(grid_.size);
    data_nodes_ =
        static_cast<float>(model_.axes) * (frame_.data_count > least ? frame_.data_count : least);
    insight_ = io.insight;
    iterate(false, watch);
    const bool is_doubtful =
        grid_.size <= kSmallGrid && beliefs_.expected_errors() > kSmallGridErrors;
    const bool is_hard = model_.adaptive && (is_stuck_ || is_doubtful);
    beliefs_.write(io, stretch_, is_hard ? kHardFrameLlr : 0);
    if (io.misfit) *io.misfit = 2 * misfit_ / frame_.noise_var;
    if (io.insight) reveal(*io.insight), io.insight->is_hard = is_hard;
    watch.lap(kReadout);
    if (is_hard && !(io.insight && io.insight->is_draft)) try_again(io, watch);
  }

 private:
  struct Step {
    float mean_damping, deviation_damping, onsager_scale;
    SolveSettings solver;
  };

  Step step(int t, bool thorough) const {
    const int least = model_.cg_steps;
    if (thorough)
      return {kThoroughDamping,
              kThoroughDamping,
              kThoroughOnsager,
              {0, 1, least, kThoroughSteps, kThoroughTolerance}};
    const float* row = model_.schedule[t];
    return {row[0],
            row[1],
            row[2],
            {row[3], row[4], least, least + model_.adaptive * kExtraSteps, kTolerance}};
  }

  __attribute__((noinline)) void iterate(bool thorough, Stopwatch& watch) {
    const int first = insight_ && !thorough ? insight_->first_iteration : 0;
    float deviation = __builtin_sqrtf(first ? resume(*insight_) : start());
    watch.lap(kSetUp);
    const bool is_floored = beliefs_.known.given() || model_.axes == 1;
    const float floor = is_floored ? __builtin_sqrtf(clamp(frame_.noise_var / 1000, 0, 0.01f)) : 0;
    for (int t = first;; ++t) {
      if (deviation < floor) deviation = floor;
      const Step now = step(t, thorough);
      const float claimed = linear_.estimate(prior_, deviation * deviation, now.solver, t == first,
                                             beliefs_.estimate, watch);
      const float gap = mean_gap(), r_var = claimed > gap ? claimed : gap;
      watch.lap(kLinear), watch.count(kIterations, 1);
      const float share = denoise(r_var, t, watch);
      last_variance_ = r_var, last_share_ = share;
      if (t + 1 == (thorough ? kThoroughIterations : model_.iterations)) break;
      if (model_.adaptive && (t > first || !first) && has_settled()) break;
      const float alpha = clamp(share * now.onsager_scale, 1e-6f, 0.95f);
      update_prior(alpha, now.mean_damping);
      deviation +=
          now.deviation_damping * (__builtin_sqrtf(alpha * r_var / (1 - alpha)) - deviation);
    }
  }

  void reveal(Insight& insight) const {
    std::memcpy(insight.re, beliefs_.estimate.re, grid_.size * sizeof(float));
    std::memcpy(insight.im, beliefs_.estimate.im, grid_.size * sizeof(float));
    insight.variance = last_variance_, insight.share = last_share_;
    insight.errors = beliefs_.expected_errors(), insight.misfit = 2 * misfit_ / frame_.noise_var;
  }

  // Sets prior_ to the decoder's means, or to zero, and returns its variance.
  float start() {
    const float total = beliefs_.reset();
    for (int i = 0; i < grid_.padded; i += kLanes) prior_.set(i, beliefs_.mean.at(i));
    linear_.start(beliefs_.known.given() ? &prior_ : nullptr);
    if (!beliefs_.known.given()) return 0.5f;
    return total / data_nodes_ * static_cast<float>(model_.axes) / 2;
  }

  float resume(const Insight& insight) {
    beliefs_.reset();
    for (int part = 0; part < 2; ++part) {
      for (const Signal to : {prior_, beliefs_.estimate})
        std::memcpy(to.part(part), part ? insight.im : insight.re, grid_.size * sizeof(float));
    }
    beliefs_.believe(1 / insight.variance), linear_.start(&prior_);
    return insight.variance;
  }

  OTFS_INLINE Vec level_index(Vec x) const {
    const float low = model_.levels[0];
    return round(clamp((x - low) * (1 / (model_.levels[1] - low)), 0, Levels - 1));
  }

  OTFS_INLINE Vec nearest_level(Vec x) const {
    return level_index(x) * (model_.levels[1] - model_.levels[0]) + model_.levels[0];
  }

  // The sum over the data nodes of term(i, part).
  template <class Term>
  OTFS_INLINE float total(Term term) const {
    Vec sums[2] = {};
    for (int i = 0; i < grid_.size; i += kLanes) {
      OTFS_UNROLL for (int part = 0; part < 2; ++part) sums[part] +=
          term(i, part) * load(frame_.mask.part(part) + i);
    }
    return sum(sums[0] + sums[1]);
  }

  // The mean squared distance from the estimate to the nearest level.
  float mean_gap() const {
    return total([&](int i, int part) {
             const Vec estimate = load(beliefs_.estimate.part(part) + i),
                       gap = estimate - nearest_level(estimate);
             return gap * gap;
           }) /
           data_nodes_;
  }

  // Turns the estimate into the posterior mean, and returns the estimate's share in it.
  float denoise(float r_var, int t, Stopwatch& watch) {
    const float plain_var = beliefs_.believe(1 / r_var) / data_nodes_;
    misfit_ = linear_.misfit(beliefs_.mean, pull_);
    is_stuck_ = model_.adaptive && !fits() && is_peaky(), stretch_ = 0;
    if (model_.rounds) {
      const Messages messages{pull_, leakage_, frame_features(r_var, plain_var)};
      const Sureness rule = sureness(t, usual_errors(), is_stuck_);
      if (!model_.adaptive || rule.margin) {
        interference_.apply(beliefs_.plain_var, plain_var, leakage_);
        beliefs_.correct(messages, model_.adaptive ? &rule : nullptr, watch);
      }
    }
    watch.lap(kAggregation);
    const float share = beliefs_.total_variance() / data_nodes_ / r_var,
                most = 0.7f * plain_var / r_var + 0.3f;
    return share < most ? share : most;
  }

  // Sets stretch_. Returns the message MLP with the features that all nodes
  // share folded into its first bias.
  Mlp frame_features(float r_var, float mean_var) {
    const auto half_log = [](float x) { return __builtin_logf(x) / 2; };
    const float shared[kVampFrameFeatures] = {
        half_log(frame_.noise_var / 2 / r_var + 1e-4f), half_log(misfit_ / r_var + 1e-4f),
        half_log(50 * r_var), half_log(interference_.strength + 0.01f), mean_var / r_var};
    const float edges[kVampEdgeFeatures] = {interference_.across_delay,
                                            interference_.across_doppler, interference_.peak,
                                            interference_.strength};
    const float* confidence = model_.confidence;
    float gain = *confidence++;
    for (const float value : shared) gain += value * *confidence++;
    for (const float value : edges) gain += value * *confidence++;
    stretch_ = clamp(gain, -0.3f, 0.5f) + (model_.adaptive ? extra_stretch(Levels) : 0);
    Mlp encode = model_.encode;
    Layer& first = encode.layers[0];
    constexpr int kept = (kVampNodeFeatures + 1) * kOutputTile;
    for (int tile = 0; tile * kOutputTile < first.outputs; ++tile) {
      const float* from = first.tiles + tile * (first.inputs + 1) * kOutputTile;
      float* to = first_layer_ + tile * kept;
      std::memcpy(to, from, sizeof(float) * kept);
      for (int f = 0; f < kVampFrameFeatures; ++f) {
        for (int o = 0; o < kOutputTile; ++o)
          to[o] += clamp(shared[f], -kMaxFeature, kMaxFeature) * from[kept + f * kOutputTile + o];
      }
    }
    first = {kVampNodeFeatures, first.outputs, first_layer_};
    return encode;
  }

  void update_prior(float alpha, float damping) const {
    const float scale = 1 / (1 - alpha);
    const Signal mean = beliefs_.mean, estimate = beliefs_.estimate, prior = prior_,
                 data = frame_.mask;
    for (int i = 0; i < grid_.size; i += kLanes) {
      const Complex share = (mean.at(i) - estimate.at(i) * alpha) * scale, mask = data.at(i);
      const Complex extrinsic{share.re * mask.re, share.im * mask.im};
      prior.set(i, prior.at(i) + (extrinsic - prior.at(i)) * damping);
    }
  }

  float usual_errors() const {
    return beliefs_.expected_errors() * kUsualBits /
           (data_nodes_ * static_cast<float>(model_.axis_bits));
  }

  bool has_settled() const {
    if (is_stuck_) return false;
    if (usual_errors() < kFewErrors) return true;
    const float flips = total([&](int i, int part) {
      const Vec now = load(beliefs_.mean.part(part) + i),
                before = load(beliefs_.last_mean.part(part) + i);
      return level_index(now) != level_index(before) ? splat(1) : Vec{};
    });
    return flips * static_cast<float>(model_.iterations) <=
           kFlipsPerErrorInAll * beliefs_.expected_errors();
  }

  bool fits() const {
    const float samples = static_cast<float>(grid_.size * frame_.antenna_count);
    return misfit_ < frame_.noise_var / 2 * (1 + kMisfitDeviations / __builtin_sqrtf(samples));
  }

  bool is_peaky() const {
    const auto square = [&](int i, int part) {
      const Vec pull = load(pull_.part(part) + i);
      return pull * pull;
    };
    const float power = total(square),
                peaks = total([&](int i, int part) { return square(i, part) * square(i, part); });
    return peaks * data_nodes_ > kPeakyKurtosis * power * power;
  }

  // −ln of the chance of the decisions, less a constant. It uses up leakage_ and pull_.
  float surprise() {
    Vec logits[Levels];
    grid_.clear(leakage_);
    const float known = total([&](int i, int part) {
      const Vec mean = load(beliefs_.mean.part(part) + i), index = level_index(mean);
      store(leakage_.part(part) + i, nearest_level(mean) * load(frame_.mask.part(part) + i));
      Vec logit{};
      if (!beliefs_.known.logits(i, part, logits)) return logit;
      for (int s = 0; s < Levels; ++s) logit = index == static_cast<float>(s) ? logits[s] : logit;
      return logit;
    });
    const float nodes = static_cast<float>(2 * grid_.size * frame_.antenna_count);
    return linear_.misfit(leakage_, pull_) * nodes / frame_.noise_var - known;
  }

  // A second detection, which replaces the first if its decisions are likelier.
  __attribute__((noinline)) void try_again(const FrameIo& io, Stopwatch& watch) {
    const float before = surprise();
    if (node_ep_.fits()) {
      node_ep_.run(frame_, linear_, kNodeEpIterations, kNodeEpDamping,
                   [&](int i, int part, Vec centre, Vec precision) {
                     Vec logits[Levels];
                     return Belief<Levels>(model_, centre, precision,
                                           beliefs_.known.logits(i, part, logits))
                         .moments(splat(1));
                   });
      beliefs_.adopt(node_ep_.centre, node_ep_.precision), stretch_ = 0;
      watch.count(kIterations, kNodeEpIterations);
    } else {
      iterate(true, watch);
    }
    if (surprise() < before) {
      beliefs_.write(io, stretch_, kHardFrameLlr);
      if (io.misfit) *io.misfit = 2 * linear_.misfit(beliefs_.mean, pull_) / frame_.noise_var;
    }
    watch.lap(kLinear);
  }

  const Model& model_;
  Frame frame_;
  Grid grid_;
  Dft dft_;
  Interference interference_;
  LmmseStage linear_;
  Denoiser<Levels> beliefs_;
  NodeEp node_ep_;
  float* first_layer_;
  float data_nodes_ = 0, stretch_ = 0, misfit_ = 0, last_variance_ = 0, last_share_ = 0;
  bool is_stuck_ = false;
  Insight* insight_ = nullptr;
  Signal prior_, pull_, leakage_;
};

}  // namespace
}  // namespace otfs
