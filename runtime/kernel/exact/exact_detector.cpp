#include "exact/exact_detector.h"

#include <algorithm>
#include <cmath>

namespace otfs {
namespace {

// The multiply-adds and doubles of one solve. A dense matrix of 4,096 columns is just within them.
constexpr double kMostWork = 3e11, kMostDoubles = 1 << 27;
// A frame's iterations stop at this much work, once there have been a few. The first is LMMSE.
constexpr double kWorkInAll = 5e10;
constexpr int kFewIterations = 3, kMostIterations = 20;
// The inputs are floats, whose rounding leaves about a hundredth of this noise.
constexpr double kLeastNoise = 1e-13;

constexpr double kDamping = 0.5;
// Bounds on a posterior's variance, over its likelihood's. The first keeps a sure decision from
// being final: at 0.1, square and ill-conditioned matrices had up to twice the errors, with LLRs
// ten times too bold. The second keeps a prior's precision above zero.
constexpr double kLeastShare = 0.45, kMostShare = 0.995;
constexpr double kSettledErrors = 1e-3;  // that a frame expects, below which EP stops
// EP hardens its wrong decisions too. If they leave a residual, the beliefs are a mean in which
// each iteration has this weight, and so a node that settled late stays in doubt.
constexpr double kNewestWeight = 0.15;
constexpr double kFaintBranches = 0.1;  // a chance of the cut branches, for which LMMSE is enough

// A residual shows more noise if it is this many deviations above what the noise would leave.
constexpr double kNoiseDeviations = 3;
constexpr double kSteadyNoise = 1.1;  // a ratio of two noises that changes little
// An earlier result's residual is noise, and no stall, if exact solves find this share of it too.
// It then stays, unless a solve takes so little work that EP may as well go on.
constexpr double kConfirmedShare = 0.7, kCheapWork = 1e8;

// An unknown value may be anything at first. Later it counts as zero, unless its estimate's square
// is this many times that estimate's variance. Its precision is then kZero times the estimate's.
constexpr double kOpenPrecision = 1e-8, kStandsOut = 6, kZero = 1e3;

// Turns logarithms into chances that sum to one.
void normalise(Chances& values, int levels) {
  const double top = *std::max_element(values.begin(), values.begin() + levels);
  double total = 0;
  for (int s = 0; s < levels; ++s)
    total += values[s] = std::exp(std::max<double>(values[s] - top, -kMaxLlr - kMaxPriorLlr));
  for (int s = 0; s < levels; ++s) values[s] /= total;
}

double mean_of(const Model& model, const Chances& chances) {
  double mean = 0;
  for (int s = 0; s < model.level_count; ++s) mean += chances[s] * model.levels[s];
  return mean;
}

// Whether a residual's energy, with so many degrees of freedom, is more than that noise leaves.
bool exceeds(double energy, double freedom, double noise) {
  return freedom >= 1 && energy > noise * (freedom + kNoiseDeviations * std::sqrt(2 * freedom));
}

}  // namespace

void ExactDetector::detect(const Model& model, const InstructionSet& set, const FrameIo& io) {
  model_ = &model;
  system_.arrange(entries, io.matrix->rows, columns, model.axes, true);
  read(set, io);
  double open = search_blocks();
  // A search with far too little noise keeps too few branches, and so leaves too large a residual.
  for (int round = 0; round < kNoiseRounds; ++round) {
    const double left = system_.residual(means_.data());
    const double noise = exceeds(left, samples_, stated_noise_) ? left / samples_ : stated_noise_;
    if (noise < kSteadyNoise * noise_ && noise_ < kSteadyNoise * noise) break;
    noise_ = noise, open = search_blocks();
  }
  for (int t = 0; t < kMostIterations; ++t) {
    if (iterate() < kSettledErrors || open < kFaintBranches) break;
  }
  write(io);
}

bool ExactDetector::improve(const Model& model, const InstructionSet& set, const FrameIo& io) {
  model_ = &model;
  system_.arrange(entries, io.matrix->rows, columns, model.axes, false);
  if (system_.work() > kMostWork || system_.size() > kMostDoubles) return false;
  read(set, io);
  const int nodes = system_.nodes();
  earlier_.resize(nodes);
  for (int i = 0; i < nodes; ++i)
    earlier_[i] = is_symbol(i) ? io.symbols[2 * system_.column_of(i) + i % model.axes] : 0;
  const double earlier_noise = system_.residual(earlier_.data()) / samples_;

  recent_beliefs_.assign(nodes, {});
  const double most =
      std::clamp<double>(kWorkInAll / system_.work(), kFewIterations, kMostIterations);
  for (int t = 1; t <= most; ++t) {
    const double errors = iterate(), noise = noise_, weight = std::max(1.0 / t, kNewestWeight);
    learn_noise();
    for (int i = 0; i < nodes; ++i) {
      for (int s = 0; s < model.level_count; ++s)
        recent_beliefs_[i][s] += weight * (beliefs_[i][s] - recent_beliefs_[i][s]);
    }
    const bool is_noise =
        noise_ > kUnderstated * stated_noise_ && noise_ > kConfirmedShare * earlier_noise;
    if (t >= kFewIterations && is_noise && system_.work() > kCheapWork) return true;
    if (errors < kSettledErrors && noise_ < kSteadyNoise * noise && freedom_ > samples_ / 2) break;
  }

  for (int i = 0; i < nodes; ++i)
    means_[i] = is_symbol(i) ? mean_of(model, beliefs_[i]) : means_[i];
  if (exceeds(system_.residual(means_.data()), samples_, noise_)) beliefs_.swap(recent_beliefs_);
  if (columns == symbols_ && !system_.has_dense_parts()) search_blocks();
  const double theirs = decided_residual(earlier_), ours = decided_residual(means_);
  if (theirs >= ours || exceeds(theirs, samples_, noise_)) write(io);
  return true;
}

void ExactDetector::read(const InstructionSet& set, const FrameIo& io) {
  const int nodes = system_.nodes(), padded = system_.padded();
  system_.read(set, io.y);
  symbols_ = io.matrix->columns, samples_ = 2.0 * io.matrix->rows;
  noise_ = stated_noise_ = std::max<double>(io.noise_var, kLeastNoise) / 2;
  findings_.assign(nodes, {{}, 1}), beliefs_.assign(nodes, {});
  means_.assign(padded, 0), variances_.resize(padded), pulls_.assign(padded, 0);
  precisions_.assign(padded, model_->axes);  // since symbols have unit energy
  for (int i = 0; i < nodes; ++i) precisions_[i] = is_symbol(i) ? precisions_[i] : kOpenPrecision;
  read_priors(io.prior);
}

void ExactDetector::read_priors(const float* llr) {
  const Model& model = *model_;
  Chances even;
  even.fill(-std::log(model.level_count));
  log_priors_.assign(system_.nodes(), even);
  for (int node = 0; llr && node < system_.nodes(); ++node) {
    if (!is_symbol(node)) continue;
    const float* own = llr + system_.column_of(node) * model.axes * model.axis_bits;
    log_priors_[node] = {};
    for (int bit = 0; bit < model.axis_bits; ++bit) {
      const double odds =
          std::clamp(own[bit * model.axes + node % model.axes], -kMaxPriorLlr, kMaxPriorLlr);
      const double log_zero = -std::log1p(std::exp(-odds));
      for (int s = 0; s < model.level_count; ++s)
        log_priors_[node][s] += log_zero - odds * label(model.level_count, s, bit);
    }
  }
}

// Leaves the small blocks' likeliest levels in `means_`. Returns the largest chance of cut
// branches.
double ExactDetector::search_blocks() {
  const std::vector<int>& blocks = system_.blocks();
  double open = 0;
  for (std::size_t b = 0; b + 1 < blocks.size(); ++b) {
    if (blocks[b + 1] - blocks[b] > TreeSearch::kMostNodes) continue;
    open = std::max(open, tree_.search(*model_, system_, blocks[b], blocks[b + 1], noise_,
                                       log_priors_.data(), findings_.data(), means_.data()));
  }
  return open;
}

// Each node has a Gaussian in place of its prior. The rest of the system then gives it a Gaussian
// likelihood, and its own Gaussian is refitted to the posterior that this and its true prior make.
// Returns the errors to expect.
double ExactDetector::iterate() {
  const Model& model = *model_;
  const int levels = model.level_count;
  system_.posterior(noise_, precisions_.data(), pulls_.data(), means_.data(), variances_.data());
  double errors = 0;
  freedom_ = samples_;
  for (int i = 0; i < system_.nodes(); ++i) {
    const double whole = 1 / std::clamp(variances_[i], 1e-30, 1 / precisions_[i]);
    const double precision = std::max(whole - precisions_[i], kOpenPrecision);
    const double pull = means_[i] * whole - pulls_[i];
    freedom_ -= precision / whole;
    if (!is_symbol(i)) {
      precisions_[i] = precision / std::max(pull * pull / precision - kStandsOut, 1 / kZero);
      continue;
    }
    Chances& belief = beliefs_[i] = log_priors_[i];
    for (int s = 0; s < levels; ++s)
      belief[s] += model.levels[s] * (pull - precision * model.levels[s] / 2);
    normalise(belief, levels);
    errors += 1 - *std::max_element(belief.begin(), belief.begin() + levels);
    const double mean = mean_of(model, belief);
    double variance = 0;
    for (int s = 0; s < levels; ++s) variance += belief[s] * std::pow(model.levels[s] - mean, 2);
    const double least = kLeastShare / (precision + model.axes);
    const double inverse = std::max(1 / std::max(variance, least), precision / kMostShare);
    precisions_[i] += kDamping * (inverse - precision - precisions_[i]);
    pulls_[i] += kDamping * (mean * inverse - pull - pulls_[i]);
  }
  return errors;
}

// From what the last solve has left, which wrong decisions hardly swell.
void ExactDetector::learn_noise() {
  const double left = system_.residual(means_.data()), before = noise_;
  noise_ = exceeds(left, freedom_, stated_noise_) ? left / freedom_ : stated_noise_;
  // Whatever was learnt with too little noise is too sure by as much.
  for (int i = 0; i < system_.nodes() && noise_ > before; ++i) {
    const double plain = is_symbol(i) ? model_->axes : 0;
    precisions_[i] = plain + (precisions_[i] - plain) * (before / noise_);
    pulls_[i] *= before / noise_;
  }
}

// Moves the symbols' values to their nearest levels.
double ExactDetector::decided_residual(std::vector<double>& values) const {
  const double lowest = model_->levels[0], step = model_->levels[1] - lowest;
  for (int i = 0; i < system_.nodes(); ++i) {
    const double level =
        std::clamp(std::round((values[i] - lowest) / step), 0.0, model_->level_count - 1.0);
    if (is_symbol(i)) values[i] = lowest + step * level;
  }
  return system_.residual(values.data());
}

void ExactDetector::write(const FrameIo& io) {
  const Model& model = *model_;
  std::fill_n(io.symbols, 2 * symbols_, 0.0f);
  for (int node = 0; node < system_.nodes(); ++node) {
    if (!is_symbol(node)) continue;
    const int column = system_.column_of(node), axis = node % model.axes;
    Chances chances = findings_[node].chances;
    for (int s = 0; s < model.level_count; ++s)
      chances[s] += findings_[node].open * beliefs_[node][s];
    io.symbols[2 * column + axis] = static_cast<float>(means_[node] = mean_of(model, chances));
    for (int bit = 0; bit < model.axis_bits; ++bit) {
      double sums[2] = {1e-300, 1e-300};
      for (int s = 0; s < model.level_count; ++s)
        sums[label(model.level_count, s, bit)] += chances[s];
      const int at = (column * model.axis_bits + bit) * model.axes + axis;
      const float prior = io.prior ? io.prior[at] : 0;
      const float added = static_cast<float>(std::log(sums[0] / sums[1])) -
                          std::clamp(prior, -kMaxPriorLlr, kMaxPriorLlr);
      io.llr[at] = prior + std::clamp(added, -kMaxLlr, kMaxLlr);
    }
  }
  const double power = 2 * system_.residual(means_.data()) / samples_;
  *io.misfit = static_cast<float>(std::min(power / std::max(io.noise_var, kMinNoise), 1e30));
}

}  // namespace otfs
