// A frame format and some clean frames, as test_sanitizers.py writes them, and what the air adds.
#pragma once

#include <fstream>
#include <map>

#include "draws.h"
#include "host/model_file.h"
#include "radio/detection/batch_detector.h"
#include "radio/detection/kernel_detector.h"
#include "radio/stream.h"

using namespace otfs::radio;

struct Air {
  FrameDescription frame;
  Settings settings;
  std::vector<float> signs;
  std::vector<Cx> samples;  // of frames that follow each other with no gap
  std::vector<int> bits;
  otfs::Description model;

  // The file holds arrays of doubles, each behind a line with its name and length.
  explicit Air(const std::string& path) {
    std::ifstream file(path, std::ios::binary);
    std::string model_path, name;
    std::getline(file, model_path);
    std::map<std::string, std::vector<double>> all;
    for (std::size_t count; file >> name >> count && file.get();) {
      all[name].resize(count);
      file.read(reinterpret_cast<char*>(all[name].data()), count * sizeof(double));
    }
    const auto reals = [&](const std::string& key) {
      return std::vector<float>(all.at(key).begin(), all.at(key).end());
    };
    const auto whole = [&](const char* key) {
      return std::vector<int>(all.at(key).begin(), all.at(key).end());
    };
    const auto complexes = [&](const char* key) {
      const std::vector<float> parts = reals(key);
      std::vector<Cx> values;
      for (std::size_t i = 0; i < parts.size(); i += 2) values.emplace_back(parts[i], parts[i + 1]);
      return values;
    };
    const auto one = [&](const char* key) { return whole(key).at(0); };
    std::vector<Spread> spreads;
    for (const float turns : reals("turns")) {
      const std::string index = std::to_string(spreads.size());
      spreads.push_back({turns, reals("strengths" + index), reals("knots" + index)});
    }
    frame = {one("delay_bins"), one("doppler_bins"), reals("mask"),  complexes("known"),
             reals("unknown"),  whole("sources"),    reals("times"), reals("heard"),
             one("preamble"),   one("max_delay"),    one("reach"),   whole("blocks"),
             one("prefix"),     one("suffix"),       one("tail"),    spreads};
    settings = {{all.at("step")[0], reals("filter"), one("filter_length")},
                reals("range")[0],
                one("slack"),
                8};
    signs = reals("signs");
    samples = complexes("samples");
    bits = whole("bits");
    model = otfs::read_model(model_path);
    model.spec.delay_bins = frame.delay_bins;
    model.spec.doppler_bins = frame.doppler_bins;
    model.spec.max_paths = otfs::kMaxPaths;
  }
};

struct Echo {
  Cx gain;
  int delay;     // in samples
  double turns;  // per sample
};

inline Cx gaussian(float variance) {
  std::normal_distribution<float> normal(0, 1);
  return Cx{normal(generator), normal(generator)} * std::sqrt(variance / 2);
}

// With `lead` samples of noise at both ends. The echoes' phases are zero where `sent` starts.
inline std::vector<Cx> through(const std::vector<Cx>& sent, const std::vector<Echo>& echoes,
                               float noise, int lead) {
  std::vector<Cx> heard(sent.size() + 2 * lead);
  for (Cx& sample : heard) sample = gaussian(noise);
  for (const auto& [gain, delay, turns] : echoes) {
    for (std::size_t u = 0; u < sent.size(); ++u)
      heard[lead + u + delay] += gain * sent[u] * turned(turns * u);
  }
  return heard;
}

// The kernel behind the interface of a graph, so with no insight and no resuming.
struct Graph {
  std::vector<Cx> y, channel, symbols;
  std::vector<std::int32_t> delays;
  std::vector<float> dopplers, noise_var, llr;
  std::vector<int> calls;               // the number of frames in each
  std::function<void()> after = [] {};  // each call
  BatchDetector detector;

  Graph(const Tables& tables, otfs::Runner& runner, ChannelLimit limit, int batch)
      : y(batch * tables.size),
        channel(batch * (limit.paths ? limit.paths : limit.span * tables.size)),
        symbols(y),
        delays(batch * limit.paths),
        dopplers(delays.size()),
        noise_var(batch),
        llr(y.size() * runner.model().axes * runner.model().axis_bits),
        detector(tables, KernelDetector(tables, runner).abilities.constellation, limit, batch,
                 {y.data(), channel.data(), delays.data(), dopplers.data(), noise_var.data(),
                  llr.data(), symbols.data()},
                 [this, &runner](int count) { run(runner, count); }) {}

  void run(otfs::Runner& runner, std::size_t count) {
    const Tables& tables = detector.tables;
    const ChannelLimit limit = detector.abilities.limit;
    const auto some = [&](const auto& values, int type) {
      return otfs_array{values.data(), values.size() / noise_var.size() * count, type};
    };
    otfs_input in{};
    in.frames = count;
    in.y = some(y, OTFS_COMPLEX64);
    in.noise_var = some(noise_var, OTFS_FLOAT32);
    in.mask = {tables.mask.data(), tables.mask.size(), OTFS_FLOAT32};
    in.wrap = tables.slot_wrap ? OTFS_WRAP_SLOT : OTFS_WRAP_FRAME;
    if (limit.paths) {
      in.path_count = limit.paths;
      in.gains = some(channel, OTFS_COMPLEX64);
      in.delays = some(delays, OTFS_INT32);
      in.dopplers = some(dopplers, OTFS_FLOAT32);
    } else {
      in.tap_count = limit.span;
      in.taps = some(channel, OTFS_COMPLEX64);
    }
    const otfs_output out{
        sizeof out,    nullptr, llr.data(), llr.size(), reinterpret_cast<float*>(symbols.data()),
        symbols.size()};
    runner.run(otfs::Request(runner.model(), in, out), 0, count, 1);
    calls.push_back(static_cast<int>(count));
    after();
  }
};
