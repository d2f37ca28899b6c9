// A frame's taps as the paths of a Channel. That takes a while, so it is done only for a detector
// that needs paths, or on demand.
#pragma once

#include "radio/estimation/tap.h"

namespace otfs::radio {

struct Sketch {
  struct Echo {
    int delay, spread;
    Curve curve;
  };

  std::vector<Echo> echoes;
  float noise = 0;
  // The curves are multiplied by `gain`, and the Doppler `centre` is taken out of them.
  Cx gain = 0;
  float centre = 0;
};

struct PathList {
  std::vector<std::complex<double>> gains;
  std::vector<int> delays;
  std::vector<double> dopplers;
};

// From 1 to `most` paths, the strongest first. If `most` allows, they follow the taps to
// within the noise.
PathList fit_paths(const Tables& tables, const Sketch& sketch, int most);

}  // namespace otfs::radio
