// Guesses at blanked samples. A signal that fills only part of the band leaves a trace of them in
// their neighbours.
#pragma once

#include "radio/math/wave.h"

namespace otfs::radio {

// `blanked` are indices of samples that are zero. They get the values that fit the
// recording's own spectrum best, as an autoregressive model describes it.
void fill_gaps(Planes samples, int count, const std::vector<int>& blanked);

}  // namespace otfs::radio
