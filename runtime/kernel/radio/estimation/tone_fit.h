// A tap as a few tones, as when each echo has one Doppler. Tones are added while they pay their
// way.
#pragma once

#include "radio/estimation/tap.h"

namespace otfs::radio {

class ToneFitter {
 public:
  explicit ToneFitter(const Tables& tables);

  // Starts from the tones of `start`, and gives up once its cost can no longer fall below `rival`.
  // Pilots cannot tell Dopplers N bins apart, so those near `centre` are preferred.
  Fit fit(const Cells& cells, const Series& series, const Curve& start, float centre, float rival);

  // The fits with no tone, one tone and so on, for as long as another pays its way.
  std::vector<Fit> each_count(const Cells& cells, const Series& series, float centre);

  // The energy that one tone would explain, at each of the tables' Dopplers.
  const Reals& spectrum(const Cells& cells, const Series& series, Planes values);

 private:
  Fit grow(const Cells& cells, const Series& series, const Curve& start, float rival,
           bool near_only);
  // If another tone pays its way. `rest_` must hold the misfit of `fit`.
  bool add_tone(const Cells& cells, const Series& series, bool near_only, Fit& fit);
  // These leave the misfit in `rest_`.
  void polish(const Cells& cells, const Series& series, Fit& fit);
  void score(const Cells& cells, const Series& series, Fit& fit);
  bool is_far(float turns) const;

  const Tables& tables_;
  float centre_ = 0;
  // Steps overshoot on a smooth curve. In `fit` that only lets the smooth fit win, as it should.
  bool backtracks_ = false;
  Wave rest_, sums_;
  Reals energies_;
  std::vector<Cx> weighted_;
  std::vector<Wave> tones_;
};

}  // namespace otfs::radio
