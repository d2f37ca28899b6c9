// The library's fit warning, with its remedy in terms of this function's options.
#pragma once

#include <cstdio>

#include "conventions.h"

inline std::string advice(const otfs_warning& warning, const Constellation& qam) {
  std::string remedy = warning.remedy;
  if (warning.cause == OTFS_CAUSE_AXES) remedy = "give the other 'Layout'";
  if (warning.cause == OTFS_CAUSE_MODULATION)
    remedy = "give 'Modulation', " + std::to_string(1 << static_cast<int>(warning.value));
  if (warning.cause == OTFS_CAUSE_SCALE) {
    const double energy = warning.value * qam.scale * qam.scale;
    const auto is = [=](double other) { return std::abs(energy / other - 1) < 1e-6; };
    char other[48];
    std::snprintf(other, sizeof other, "give 'SymbolEnergy', %.3g", energy);
    remedy = is(1)                         ? "give 'UnitAveragePower', true"
             : is(qammod_energy(qam.bits)) ? "give 'UnitAveragePower', false"
                                           : other;
  }
  return warning.cause ? warning.text + ("; " + remedy) : "";
}
