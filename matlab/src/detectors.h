// Keeps the latest detectors, so that a loop loads its model once.
#pragma once

#include <list>
#include <memory>

#include "options.h"
#include "system.h"

inline void check(otfs_status status) {
  if (status != OTFS_OK) throw std::runtime_error(api().last_error());
}

inline otfs_info describe(const otfs_detector* detector) {
  otfs_info info = {};
  info.struct_size = sizeof info;
  check(api().describe(detector, &info));
  return info;
}

class Detectors {
 public:
  using Detector = std::unique_ptr<otfs_detector, void (*)(otfs_detector*)>;

  struct Loaded {
    // A matrix has a second one for unit energy, so that trying one scale spoils no fit check but
    // that scale's own.
    Detector detector, for_unit_energy;
    double for_unit_power = 0;  // in nats; see scale.h
    bool has_doubted_scale = false;
  };

  // For a matrix the sizes are zero, and each `shape` keeps its own record of the fit.
  Loaded& get(const Options& options, int delay_bins, int doppler_bins, int max_paths,
              long long shape = 0) {
    const std::string path = model_path(options);
    const Key key = key_of(path, {delay_bins, doppler_bins, max_paths, options.antennas,
                                  options.threads, options.effort, shape});
    for (Entry& entry : entries_) {
      if (entry.key == key) return entry.loaded;
    }
    const otfs_options wanted = {sizeof wanted,    delay_bins,      doppler_bins,  max_paths,
                                 options.antennas, options.threads, options.effort};
    const auto create = [&] {
      Detector made(api().create(path.c_str(), &wanted), api().destroy);
      if (!made) throw std::invalid_argument(api().last_error());
      return made;
    };
    Entry entry{key, {create(), shape ? create() : Detector(nullptr, api().destroy)}};
    instruction_set_ = describe(entry.loaded.detector.get()).instruction_set;
    if (entries_.size() == kKept) entries_.pop_back();
    entries_.push_front(std::move(entry));
    return entries_.front().loaded;
  }

  // That of the detector that was loaded last, or nothing.
  const std::string& instruction_set() const { return instruction_set_; }

 private:
  static constexpr std::size_t kKept = 8;
  using Key = std::pair<std::string, std::vector<long long>>;

  struct Entry {
    Key key;
    Loaded loaded;
  };

  // A file that has been exported again has another key.
  static Key key_of(const std::string& path, std::vector<long long> numbers) {
    const std::vector<long long> stamp = file_stamp(path);
    numbers.insert(numbers.end(), stamp.begin(), stamp.end());
    return {path, numbers};
  }

  static std::string model_path(const Options& options) {
    std::string name = options.model;
    if (name.find_first_of("./\\:") != std::string::npos) return name;
    const int bits = options.bits_per_symbol;
    if (name.empty())
      name = std::string("vamp-gnn-") + (bits == 1   ? "bpsk"
                                         : bits == 2 ? "qpsk"
                                         : bits == 6 ? "64qam"
                                         : bits == 8 ? "256qam"
                                                     : "16qam");
    const std::string& home = home_folder();
    return home + "models" + home.back() + name + ".onnx";
  }

  std::list<Entry> entries_;
  std::string instruction_set_;
};
