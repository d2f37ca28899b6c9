// Checks a model's description and packs its weights. Nothing past this file checks a size.
#pragma once

#include <vector>

#include "host/folding.h"
#include "kernel.h"

namespace otfs {

struct Modulation {
  const char* name;
  int bits;
};

constexpr Modulation kModulations[] = {
    {"bpsk", 1}, {"qpsk", 2}, {"16qam", 4}, {"64qam", 6}, {"256qam", 8}};

// Of VAMP with no GNN.
Spec plain_spec(const std::string& modulation, int delay_bins, int doppler_bins, int antennas,
                int max_paths);

class LoadedModel {
 public:
  // Throws std::invalid_argument.
  LoadedModel(const Description& description, bool adaptive);
  // For a `plain_spec`, which needs no weights.
  explicit LoadedModel(const Spec& plain);
  LoadedModel(const LoadedModel&) = delete;
  LoadedModel& operator=(const LoadedModel&) = delete;

  const Model& get() const { return model_; }

 private:
  Layer packed(const Affine& layer);
  void read_layers(const Weights& weights);

  Model model_{};
  std::vector<std::vector<float>> tiles_;
};

}  // namespace otfs
