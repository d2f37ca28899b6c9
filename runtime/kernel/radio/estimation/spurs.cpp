#include "radio/estimation/spurs.h"

namespace otfs::radio {

// In place, which leaves the bits of each index in reverse order. Only the peak's is wanted.
void SpurFinder::transform() {
  for (int half = size_ / 2; half; half /= 2) {
    const Planes roots = Planes(roots_) + half;
    for (int first = 0; first < size_; first += 2 * half) {
      const Planes low = Planes(spectrum_) + first;
      for (int i = 0; i < half; ++i) {
        const Cx a = get(low, i), b = get(low, half + i);
        put(low, i, a + b);
        put(low, half + i, (a - b) * get(roots, i));
      }
    }
  }
}

std::optional<double> SpurFinder::strongest(Planes error, const float* weight, int count,
                                            float contrast) {
  if (2 * size_ < 3 * count) {
    for (size_ = 2; 2 * size_ < 3 * count;) size_ *= 2;
    spectrum_ = roots_ = Wave(size_);
    for (int half = 1; half < size_; half *= 2) {
      for (int i = 0; i < half; ++i) put(roots_, half + i, turned(-0.5 * i / half));
    }
  }
  spectrum_.clear();
  for (int i = 0; i < count; ++i) put(spectrum_, i, get(error, i) * weight[i]);
  float most = contrast * energy(spectrum_, count);
  transform();
  int best = -1;
  for (int i = 0; i < size_; ++i) {
    if (power(spectrum_[i]) > most) most = power(spectrum_[best = i]);
  }
  if (best < 0) return {};
  double turns = 0;
  for (int bit = size_ / 2; bit; bit /= 2) turns = (turns + (best & bit ? 1 : 0)) / 2;
  return turns;
}

double spur_correction(Planes error, Planes tone, const float* weight, int count) {
  const auto weighted = [&](auto term) {
    return total(0, count, [&](int i) { return weight[i] * term(i); });
  };
  const float sum = weighted([](int) { return 1.0f; });
  const float middle = weighted([](int i) { return static_cast<float>(i); }) / sum;
  const auto time = [=](int i) { return static_cast<float>(i) - middle; };
  const auto product = [=](int i) { return get(error, i) * std::conj(get(tone, i)); };
  const Cx level(weighted([&](int i) { return product(i).real(); }),
                 weighted([&](int i) { return product(i).imag(); }));
  const float slope =
      weighted([&](int i) { return time(i) * (product(i) * std::conj(level)).imag(); });
  const float spread = weighted([&](int i) { return time(i) * time(i); }) / sum;
  const double step = slope / (power(level) * spread) / kTurn, most = 0.5 / count;
  return std::isfinite(step) ? std::clamp(step, -most, most) : 0;
}

}  // namespace otfs::radio
