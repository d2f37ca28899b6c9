#include "radio/estimation/paths.h"

#include "radio/estimation/tone_fit.h"

namespace otfs::radio {

PathList fit_paths(const Tables& tables, const Sketch& sketch, int most) {
  const Cells& cells = tables.all_cells;
  Series series(cells.count);
  series.precision = 0.5f * static_cast<float>(tables.size) / sketch.noise;
  std::fill_n(series.precisions.data(), cells.count,
              series.precision / static_cast<float>(cells.count));
  struct Path {
    Cx gain;
    int delay;
    float doppler;
  };
  std::vector<Path> found;
  ToneFitter fitter(tables);
  for (auto [delay, spread, curve] : sketch.echoes) {
    if (curve.terms) {
      tables.vectors.trace(curve, cells.at(spread), cells.count, series.values);
      curve = fitter.fit(cells, series, {}, curve.centre, INFINITY).curve;
    }
    for (int j = 0; j < curve.tone_count; ++j) {
      const Tone& tone = curve.tones[j];
      const double phase =
          1.0 * tone.turns * tables.times[tables.blocks[0]] - 1.0 * sketch.centre * delay;
      const float slots = static_cast<float>(tables.doppler_bins);
      found.push_back({Cx(tone.re, tone.im) * turned(phase), delay,
                       std::clamp((tone.turns - sketch.centre) / tables.bin, -slots, slots)});
    }
  }
  std::stable_sort(found.begin(), found.end(),
                   [](const Path& a, const Path& b) { return power(a.gain) > power(b.gain); });
  found.resize(std::clamp<std::size_t>(found.size(), 1, most));
  PathList paths;
  for (const auto& [gain, delay, doppler] : found) {
    paths.gains.push_back(gain * sketch.gain);
    paths.delays.push_back(delay);
    paths.dopplers.push_back(doppler);
  }
  return paths;
}

}  // namespace otfs::radio
