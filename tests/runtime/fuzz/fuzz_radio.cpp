// Seeded fuzzing of the receiver: spoiled recordings, damaged tables, and detectors that fail or
// talk nonsense. Prints the frames found, the tables refused, and the detectors' failures.
#include <cstdio>
#include <cstdlib>
#include <stdexcept>

#include "air.h"

namespace {

struct Outage {};
int found = 0, refused = 0, outages = 0;

void require(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "%s\n", what);
  std::abort();
}

// The receiver is given only finite samples below 1e15.
void spoil(std::vector<Cx>& samples) {
  const int first = place_in(samples);
  const int end = std::min<int>(first + one_of({1, 7, 200, 3000}), samples.size());
  const float size = one_of({1e-30f, 1e-4f, 0.3f, 4.0f, 1e4f, 1e13f});
  const double turns = around(0.5f), sweep = between(0, 1) / 32.0;
  const int kind = between(0, 7);
  if (kind == 0) samples.erase(samples.begin() + first, samples.begin() + end);
  if (kind == 1) samples.insert(samples.begin() + first, end - first, Cx());
  for (int i = first; i < end && kind > 1; ++i) {
    Cx& sample = samples[i];
    if (kind == 2) sample *= size;
    if (kind == 3) sample = size;
    if (kind == 4) sample += size * turned((turns + sweep / 2 * i) * i);
    if (kind == 5) sample = gaussian(1) * size;
    if (kind == 6) sample = std::conj(sample);
    if (kind == 7) sample = sample.real();
    if (!(std::abs(sample) < 1e15f)) sample = 9e14f;
  }
}

std::vector<Cx> record(const Air& air) {
  std::vector<Echo> echoes(between(1, 5));
  const double step = air.settings.sampling.step;
  const double offset = around(air.settings.range * one_of({0.0f, 0.3f, 1.2f})) / step;
  for (Echo& echo : echoes)
    echo = {gaussian(1), between(0, 2 * air.frame.max_delay), offset + around(0.003f)};
  std::vector<Cx> samples = through(air.samples, echoes, one_of({0.0f, 1e-3f, 0.03f, 1.0f}), 100);
  const float scale = one_of({1.0f, 1.0f, 1e-16f, 1e12f});
  const Cx dc = gaussian(one_of({0.0f, 0.1f}));
  for (Cx& sample : samples) sample = (sample + dc) * scale;
  for (int count = between(0, 4); count && samples.size() > 1; --count) spoil(samples);
  return samples;
}

void damage(FrameDescription& frame) {
  int& count = *one_of({&frame.delay_bins, &frame.doppler_bins, &frame.preamble, &frame.prefix,
                        &frame.suffix, &frame.tail, &frame.max_delay, &frame.reach});
  switch (between(0, 4)) {
    case 0:
      count = -between(1, 2);
      break;
    case 1:
      one_of({&frame.mask, &frame.unknown, &frame.times})->pop_back();
      break;
    case 2:
      frame.sources[place_in(frame.sources)] = frame.mask.size() + between(0, 9);
      break;
    case 3:
      frame.blocks[place_in(frame.blocks)] = one_of({-1, static_cast<int>(frame.known.size())});
      break;
    default:
      frame.spreads[place_in(frame.spreads)].strengths.resize(one_of({0, kMaxTerms + 1}));
  }
}

// The LLRs of each preamble's frame, with chunks of random sizes.
std::vector<std::vector<float>> receive(const Air& air, const std::vector<Cx>& samples,
                                        Detector& detector, int threads, bool is_dropped) {
  Stream stream(air.settings, air.signs, detector, threads);
  std::vector<std::vector<float>> frames;
  const auto collect = [&](bool wait) {
    for (bool is_done = false; !is_done;) {
      try {
        stream.workers().advance(wait);
        is_done = true;
      } catch (const Outage&) {
        ++outages;
      }
    }
    for (Job& job : stream.workers().take_done()) {
      if (job.failure) std::rethrow_exception(job.failure);
      const FrameReport& report = job.report;
      for (const float llr : report.llr) require(std::isfinite(llr), "an LLR is not finite");
      for (const Cx each : report.estimates)
        require(std::isfinite(power(each)), "a symbol is not finite");
      require(std::isfinite(report.noise + report.power + report.turns + report.misfit +
                            report.start + report.errors + report.avoidable_errors),
              "a measurement is not finite");
      if (report.has_frame && !between(0, 3)) fit_paths(detector.tables, report.sketch, 6);
      found += report.has_frame;
      frames.push_back(report.llr);
    }
  };
  const int longest = one_of({70, 1500, 100000});
  for (std::size_t first = 0, count; first < samples.size(); first += count) {
    count = std::min<std::size_t>(between(0, longest), samples.size() - first);
    stream.push(samples.data() + first, count);
    collect(!between(0, 3));
  }
  stream.finish();
  if (!is_dropped) collect(true);
  return frames;
}

// Its graph is random, so it corrects little, but the decoder must stay within its arrays.
Code random_code(std::size_t coded_bits) {
  const int lifting = one_of({7, 16, 31, 104, 384}), columns = one_of({10, 22});
  const int blocks = between(1, 3), rows = between(4, 30), width = (columns + rows) * lifting;
  const int block_bits = between(64, columns * lifting), checked = blocks > 1 ? 24 : 0;
  Code code{blocks * (block_bits - checked) - 16,
            blocks,
            block_bits,
            lifting,
            columns,
            width,
            0x11021,
            checked ? 0x1800063u : 1u,
            {},
            {},
            {},
            {},
            {}};
  for (int row = 0; row < rows; ++row) {
    for (int column = between(0, 2); column < columns + rows; column += between(3, 6)) {
      code.rows.push_back(row);
      code.columns.push_back(column);
      code.shifts.push_back(between(0, lifting - 1));
    }
  }
  while (code.places.size() < coded_bits) {
    code.places.push_back(between(0, blocks * width - 1));
    code.flips.push_back(between(0, 1));
  }
  code.check(coded_bits);
  return code;
}

void try_stream(Air air, const char* set) {
  air.settings.passes = one_of({0, 2, 8});
  const Tables tables(air.frame, vectors_for(set));
  otfs::Runner runner(air.model, between(0, 1), set);
  const std::vector<Cx> samples = record(air);
  const ChannelLimit limit = tables.slot_wrap || between(0, 1)
                                 ? ChannelLimit{between(1, tables.delay_bins), 0}
                                 : ChannelLimit{tables.delay_bins, between(1, 12)};
  KernelDetector kernel(tables, runner);
  const auto cells = std::count(tables.mask.begin(), tables.mask.end(), 1.0f);
  if (!between(0, 2)) air.settings.code = random_code(cells * kernel.abilities.constellation.bits);
  Graph steady(tables, runner, limit, between(1, 6)), failing(tables, runner, limit, between(1, 6));
  failing.after = [] {
    if (!between(0, 4)) throw Outage();
  };
  const int kind = between(0, 4);
  if (kind == 4) {
    steady.after = [&] {
      const float size = one_of({0.0f, 1.0f, 100.0f});
      for (float& llr : steady.llr) llr = around(size);
      for (Cx& symbol : steady.symbols) symbol = gaussian(std::min(size, 2.0f));
    };
    receive(air, samples, steady.detector, between(1, 3), between(0, 1));
    return;
  }
  Detector& first = kind < 2 ? static_cast<Detector&>(kernel) : steady.detector;
  Detector& second = kind < 2 ? static_cast<Detector&>(kernel) : failing.detector;
  require(
      receive(air, samples, first, 1, false) == receive(air, samples, second, between(2, 5), false),
      "the result depends on the threads, the chunks or the batches");
}

}  // namespace

// Takes the seed, the number of trials, and files for Air.
int main(int count, char** arguments) {
  generator.seed(std::atoi(arguments[1]));
  const std::vector<Air> airs(arguments + 3, arguments + count);
  const auto sets = otfs::instruction_sets();
  for (int trial = 0; trial < std::atoi(arguments[2]); ++trial) {
    const Air& air = airs[place_in(airs)];
    const char* set = sets[trial % sets.size()]->name;
    try_stream(air, set);
    FrameDescription frame = air.frame;
    damage(frame);
    try {
      const Tables tables(frame, vectors_for(set));
    } catch (const std::invalid_argument&) {
      ++refused;
    }
  }
  std::printf("%d %d %d\n", found, refused, outages);
}
