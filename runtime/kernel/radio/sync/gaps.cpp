#include "radio/sync/gaps.h"

#include <array>

namespace otfs::radio {
namespace {

constexpr int kOrder = 24;
constexpr double kFloor = 1e-3;  // of the mean spectrum. It bounds the gain of noise.
constexpr int kMostSweeps = 200;
constexpr float kSettled = 1e-6f;  // the power of a sweep's changes, where the signal has 1

using Wide = std::complex<double>;
using Lags = std::array<Wide, kOrder + 1>;

// The filter that whitens the samples, by Levinson's recursion.
Lags whitener(Planes samples, int count) {
  Lags moments, filter{1};
  for (int lag = 0; lag <= kOrder; ++lag) {
    const auto product = [=](int i) { return get(samples, i) * std::conj(get(samples, i - lag)); };
    moments[lag] = {total(lag, count, [=](int i) { return product(i).real(); }),
                    total(lag, count, [=](int i) { return product(i).imag(); })};
  }
  double left = moments[0].real() * (1 + kFloor);
  for (int order = 1; order <= kOrder && left > 0; ++order) {
    Wide reflection = 0;
    for (int k = 0; k < order; ++k) reflection -= filter[k] * moments[order - k] / left;
    const Lags last = filter;
    for (int k = 1; k <= order; ++k) filter[k] += reflection * std::conj(last[order - k]);
    left *= 1 - std::norm(reflection);
  }
  return filter;
}

}  // namespace

// Each blanked sample in turn takes the value that leaves the whitened signal the least energy.
void fill_gaps(Planes samples, int count, const std::vector<int>& blanked) {
  const Lags filter = whitener(samples, count);
  Lags kernel{};
  for (int lag = 0; lag <= kOrder; ++lag) {
    for (int k = lag; k <= kOrder; ++k) kernel[lag] += filter[k] * std::conj(filter[k - lag]);
  }
  for (int sweep = 0; sweep < kMostSweeps; ++sweep) {
    float change = 0;
    for (const int i : blanked) {
      if (i < kOrder || i + kOrder >= count) continue;
      Wide sum = 0;
      for (int lag = 1; lag <= kOrder; ++lag)
        sum += kernel[lag] * Wide(get(samples, i - lag)) +
               std::conj(kernel[lag]) * Wide(get(samples, i + lag));
      const Cx value(-sum / kernel[0].real());
      change += power(value - get(samples, i));
      put(samples, i, value);
    }
    if (change < kSettled) return;
  }
}

}  // namespace otfs::radio
