// The name-value options of otfs_detect. Case matters in neither the names nor the choices.
#pragma once

#include <otfs.h>

#include <cctype>

#include "arrays.h"

class Options {
 public:
  Options(const mxArray* const* pairs, int count) {
    for (int i = 0; i < count; i += 2) {
      const std::string name = text_of("an option's name", pairs[i]);
      if (i + 1 == count) refuse(name, "has no value");
      set(name, pairs[i + 1]);
    }
    if (symbol_energy && has_unit_power)
      refuse("SymbolEnergy", "give this or UnitAveragePower, not both");
  }

  std::string model;        // a shipped name or a path; empty if Modulation chooses
  int bits_per_symbol = 0;  // zero if Modulation is not given
  bool doppler_rows = false, unit_power = false, matlab_labels = true, received_phase = false;
  int wrap = OTFS_WRAP_FRAME, effort = OTFS_EFFORT_USUAL, antennas = 1, threads = 1;
  int streams = 0;           // zero if it is not given
  double symbol_energy = 0;  // the same
  bool has_layout = false, has_unit_power = false;
  std::string grid_option;  // one that was given, and applies only to paths or taps
  const mxArray *mask = nullptr, *prior = nullptr;

 private:
  static std::string lower(std::string text) {
    for (char& letter : text) letter = std::tolower(static_cast<unsigned char>(letter));
    return text;
  }

  // The place of the value among `choices`.
  static int choice(const std::string& name, const std::string& given,
                    std::initializer_list<const char*> choices) {
    std::string listed;
    int place = 0;
    for (const char* each : choices) {
      if (lower(each) == lower(given)) return place;
      listed += (place++ ? ", " : "") + std::string(each);
    }
    refuse(name, "'" + given + "' is not known; choose from " + listed);
  }

  static int whole(const std::string& name, const mxArray* value, int low, int high) {
    const std::vector<double> given = Array(name, value).reals();
    if (given.size() == 1 && given[0] >= low && given[0] <= high && given[0] == int(given[0]))
      return int(given[0]);
    refuse(name,
           "must be a whole number from " + std::to_string(low) + " to " + std::to_string(high));
  }

  static double positive(const std::string& name, const mxArray* value) {
    const std::vector<double> given = Array(name, value).reals();
    if (given.size() == 1 && given[0] > 1e-100 && given[0] < 1e100) return given[0];
    refuse(name, "must be one positive number");
  }

  static int modulation_bits(const std::string& name, const mxArray* value) {
    const int bits[] = {1, 2, 4, 6, 8};
    return bits[is_text(value) ? choice(name, text_of(name, value),
                                        {"bpsk", "qpsk", "16qam", "64qam", "256qam"})
                               : choice(name, std::to_string(whole(name, value, 2, 256)),
                                        {"2", "4", "16", "64", "256"})];
  }

  void set(const std::string& name, const mxArray* value) {
    const std::initializer_list<const char*> names = {
        "Layout",  "Modulation",  "UnitAveragePower", "Labels", "DopplerPhase", "Wrap",
        "Mask",    "Prior",       "Antennas",         "Effort", "Threads",      "Model",
        "Streams", "SymbolEnergy"};
    const std::string key = names.begin()[choice("option", name, names)];
    const auto is_second = [&](const char* first, const char* second) {
      return choice(key, text_of(key, value), {first, second}) == 1;
    };
    if (key == "Layout") {
      doppler_rows = is_second("MN", "NM");
      has_layout = true;
    }
    if (key == "Modulation") bits_per_symbol = modulation_bits(key, value);
    if (key == "UnitAveragePower") {
      unit_power = whole(key, value, 0, 1);
      has_unit_power = true;
    }
    if (key == "SymbolEnergy") symbol_energy = positive(key, value);
    if (key == "Streams") streams = whole(key, value, 1, 16);
    if (key == "DopplerPhase" || key == "Wrap" || key == "Antennas") grid_option = key;
    if (key == "Labels") matlab_labels = is_second("3gpp", "matlab");
    if (key == "DopplerPhase") received_phase = is_second("sent", "received");
    if (key == "Wrap") wrap = is_second("frame", "slot") ? OTFS_WRAP_SLOT : OTFS_WRAP_FRAME;
    if (key == "Mask") mask = mxIsEmpty(value) ? nullptr : value;
    if (key == "Prior") prior = mxIsEmpty(value) ? nullptr : value;
    if (key == "Antennas") antennas = whole(key, value, 1, 8);
    if (key == "Effort")
      effort = is_second("adaptive", "fixed") ? OTFS_EFFORT_FIXED : OTFS_EFFORT_ADAPTIVE;
    if (key == "Threads") threads = whole(key, value, 1, 256);
    if (key == "Model") model = text_of(key, value);
  }
};
