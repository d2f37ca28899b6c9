#include "radio/estimation/gain_step.h"

namespace otfs::radio {

GainStep best_step(SmoothFitter& fitter, const Cells& cells, Band band, Tap* const* taps, int count,
                   int first, int end) {
  std::vector<float> slopes(cells.count);
  std::vector<float> curvatures(cells.count);
  float plain = 0;
  fitter.aim(cells, band);
  for (int i = 0; i < count; ++i) {
    const Fit fit = fitter.fit(taps[i]->series, taps[i]->fit.power);
    fitter.add_step_costs(taps[i]->series, fit, slopes.data(), curvatures.data());
    plain += fit.cost;
  }
  GainStep best;
  for (int k = std::max(first, 1); k < std::min(end, cells.count); ++k) {
    const double slope = slopes[k];
    const double curvature = curvatures[k];
    if (!(curvature > 1)) continue;
    // Scaling the values scales their noise too, which must not count as a gain.
    const double scaled = count * (cells.count - k);
    const double half = (1 - slope / curvature) / 2;
    const double factor = half + std::sqrt(half * half + scaled / curvature);
    const double change = factor - 1;
    const double cost =
        plain + change * (2 * slope + change * curvature) - 2 * scaled * std::log(factor);
    if (cost < best.cost) best = {k, static_cast<float>(factor), static_cast<float>(cost)};
  }
  return best;
}

}  // namespace otfs::radio
