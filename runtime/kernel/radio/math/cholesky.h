// Small symmetric systems, as L·D·Lᵀ.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>

#include "radio/math/vectors.h"

namespace otfs::radio {

// A `Size` other than zero fixes the size, which lets the compiler unroll every loop.
template <int Size = 0>
class Cholesky {
 public:
  // `entry(i, j)` gives the lower triangle. Rounding cannot make a pivot less than `least`.
  template <class Entry>
  Cholesky(int size, double least, Entry entry) : size_(size) {
    double scaled[kRoom];
    for (int i = 0; i < this->size(); ++i) {
      double pivot = entry(i, i);
      for (int j = 0; j < i; ++j) {
        double value = entry(i, j);
        for (int k = 0; k < j; ++k) value -= scaled[k] * lower_[j][k];
        scaled[j] = value;
        lower_[i][j] = value * inverse_[j];
        pivot -= value * lower_[i][j];
      }
      inverse_[i] = 1 / std::max(pivot, least);
    }
  }

  template <class T>
  void solve(T* x) const {
    forward(x);
    for (int i = size() - 1; i >= 0; --i) {
      x[i] *= inverse_[i];
      for (int k = i + 1; k < size(); ++k) x[i] -= lower_[k][i] * x[k];
    }
  }

  // xᴴA⁻¹x. It uses up `x`.
  template <class T>
  double inverse_form(T* x) const {
    double form = 0;
    forward(x);
    for (int i = 0; i < size(); ++i) form += std::norm(x[i]) * inverse_[i];
    return form;
  }

  double inverse_diagonal(int index) const {
    double x[kRoom], form = inverse_[index];
    x[index] = 1;
    for (int i = index + 1; i < size(); ++i) {
      double value = 0;
      for (int k = index; k < i; ++k) value -= lower_[i][k] * x[k];
      x[i] = value;
      form += value * value * inverse_[i];
    }
    return form;
  }

  // ln det(scale · A)
  double log_determinant(double scale) const {
    double product = 1;
    double sum = 0;
    for (int i = 0; i < size(); ++i) {
      product *= inverse_[i] / scale;
      if (product < 1e-200) {
        sum -= std::log(product);
        product = 1;
      }
    }
    return sum - std::log(product);
  }

 private:
  static constexpr int kRoom = Size ? Size : kMaxTerms;

  int size() const { return Size ? Size : size_; }

  template <class T>
  void forward(T* x) const {
    for (int i = 1; i < size(); ++i) {
      for (int k = 0; k < i; ++k) x[i] -= lower_[i][k] * x[k];
    }
  }

  int size_;
  double lower_[kRoom][kRoom], inverse_[kRoom];
};

}  // namespace otfs::radio
