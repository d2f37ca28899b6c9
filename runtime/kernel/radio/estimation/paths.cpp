#include "radio/estimation/paths.h"

#include "radio/estimation/tone_fit.h"

namespace otfs::radio {
namespace {

// One tap's fits with each number of tones, and how many it has been given.
struct Choice {
  std::vector<Fit> fits;
  std::size_t tones = 0;

  float gain() const {
    return tones + 1 < fits.size() ? fits[tones].cost - fits[tones + 1].cost : 0;
  }
};

// Close tones can cancel each other, so the strongest of a full fit may be far off on their own.
// Each tap is therefore fitted anew for each number of tones, and the next goes where it gains
// most.
std::vector<Choice> share_out(const Tables& tables, const Sketch& sketch, int most) {
  const Cells& cells = tables.all_cells;
  Series series(cells.count);
  series.precision = 0.5f * static_cast<float>(tables.size) / sketch.noise;
  std::fill_n(series.precisions.data(), cells.count,
              series.precision / static_cast<float>(cells.count));
  ToneFitter fitter(tables);
  std::vector<Choice> choices;
  for (const auto& [delay, spread, curve] : sketch.echoes) {
    tables.vectors.trace(curve, cells.at(spread), cells.count, series.values);
    const float centre = curve.terms ? curve.centre : curve.tones[0].turns;
    std::vector<Fit> fits = fitter.each_count(cells, series, centre);
    if (!curve.terms && static_cast<int>(fits.size()) > curve.tone_count) {
      fits.resize(curve.tone_count + 1);
      fits.back().curve = curve;
    }
    choices.push_back({std::move(fits)});
  }
  for (int count = 0; count < most && !choices.empty(); ++count) {
    Choice& best = *std::max_element(choices.begin(), choices.end(),
                                     [](auto& a, auto& b) { return a.gain() < b.gain(); });
    if (!(best.gain() > 0)) break;
    ++best.tones;
  }
  return choices;
}

}  // namespace

PathList fit_paths(const Tables& tables, const Sketch& sketch, int most) {
  struct Path {
    Cx gain;
    int delay;
    float doppler;
  };
  const std::vector<Choice> choices = share_out(tables, sketch, most);
  const float slots = static_cast<float>(tables.doppler_bins);
  std::vector<Path> found;
  for (std::size_t i = 0; i < choices.size(); ++i) {
    const Curve& curve = choices[i].fits[choices[i].tones].curve;
    const int delay = sketch.echoes[i].delay;
    for (int j = 0; j < curve.tone_count; ++j) {
      const Tone& tone = curve.tones[j];
      const double phase =
          1.0 * tone.turns * tables.times[tables.blocks[0]] - 1.0 * sketch.centre * delay;
      found.push_back({Cx(tone.re, tone.im) * turned(phase), delay,
                       std::clamp((tone.turns - sketch.centre) / tables.bin, -slots, slots)});
    }
  }
  std::stable_sort(found.begin(), found.end(),
                   [](const Path& a, const Path& b) { return power(a.gain) > power(b.gain); });
  if (found.empty()) found.push_back({0, sketch.echoes.empty() ? 0 : sketch.echoes[0].delay, 0});
  PathList paths;
  for (const auto& [gain, delay, doppler] : found) {
    paths.gains.push_back(gain * sketch.gain);
    paths.delays.push_back(delay);
    paths.dopplers.push_back(doppler);
  }
  return paths;
}

}  // namespace otfs::radio
