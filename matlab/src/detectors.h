// Keeps the latest detectors, so that a loop loads its model once.
#pragma once

#include <dlfcn.h>
#include <otfs.h>
#include <sys/stat.h>

#include <list>
#include <memory>

#include "fit_check.h"

class Detectors {
 public:
  struct Loaded {
    std::unique_ptr<otfs_detector, void (*)(otfs_detector*)> detector;
    FitCheck fit;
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
    Entry entry{key, {{otfs_create(path.c_str(), &wanted), otfs_destroy}, {}}};
    if (!entry.loaded.detector) throw std::invalid_argument(otfs_last_error());
    if (entries_.size() == kKept) entries_.pop_back();
    entries_.push_front(std::move(entry));
    return entries_.front().loaded;
  }

 private:
  static constexpr std::size_t kKept = 8;
  using Key = std::pair<std::string, std::vector<long long>>;

  struct Entry {
    Key key;
    Loaded loaded;
  };

  // A file that has been exported again has another key.
  static Key key_of(const std::string& path, std::vector<long long> numbers) {
    struct stat status = {};
    stat(path.c_str(), &status);  // if this fails, otfs_create says why
    numbers.insert(numbers.end(),
                   {static_cast<long long>(status.st_ino), status.st_size, status.st_mtime});
    return {path, numbers};
  }

  // The shipped models lie beside the MEX file.
  static std::string find_shipped() {
    Dl_info self = {};
    if (!dladdr(reinterpret_cast<void*>(&find_shipped), &self) || !self.dli_fname)
      refuse("Model", "the shipped models were not found; give the path of one");
    const std::string file = self.dli_fname;
    return file.substr(0, file.rfind('/') + 1) + "models/";
  }

  static std::string model_path(const Options& options) {
    std::string name = options.model;
    if (name.find_first_of("./") != std::string::npos) return name;
    const int bits = options.bits_per_symbol;
    if (name.empty())
      name = std::string("vamp-gnn-") + (bits == 1   ? "bpsk"
                                         : bits == 2 ? "qpsk"
                                         : bits == 6 ? "64qam"
                                                     : "16qam");
    static const std::string folder = find_shipped();
    return folder + name + ".onnx";
  }

  std::list<Entry> entries_;
};
