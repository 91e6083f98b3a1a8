// A unit's moments times its counts: the normal equations of LANES draws at once.
#pragma once

#include "periods.hpp"

namespace jaxhq {

// A packed system is the upper triangle of Q'WQ, row by row, and then Q'We.
constexpr Size gram_size(Size terms) { return terms * (terms + 1) / 2; }
constexpr Size system_size(Size terms) { return gram_size(terms) + terms; }

// The products (gram_size, length) of each pair of the rows of `basis` (terms, width).
inline void gram_moments(const double* basis, Size terms, Size width, Size length, double* out) {
  for (Size i = 0; i < terms; i++) {
    for (Size j = i; j < terms; j++, out += length) {
      for (Size t = 0; t < length; t++) out[t] = basis[i * width + t] * basis[j * width + t];
    }
  }
}

// The products (terms, length) of each row of `basis` with the residuals.
inline void score_moments(const double* basis, const double* residuals, Size terms, Size width,
                          Size length, double* out) {
  for (Size i = 0; i < terms; i++, out += length) {
    for (Size t = 0; t < length; t++) out[t] = basis[i * width + t] * residuals[t];
  }
}

// Moments whose sums fit in the registers together.
constexpr int PANEL = 3 * REGISTERS / 8;

// `sums` (count,) = `moments` (count, length) times `weights` (length,).
template <int ROWS = PANEL>
inline void product(const double* moments, Size count, Size length, const Lanes* weights,
                    Lanes* sums) {
  for (; count >= ROWS; count -= ROWS, moments += ROWS * length, sums += ROWS) {
    Doubles low[ROWS] = {}, high[ROWS] = {};
    for (Size t = 0; t < length; t++) {
      UNROLL for (int p = 0; p < ROWS; p++) {
        low[p] += moments[p * length + t] * weights[t].low;
        high[p] += moments[p * length + t] * weights[t].high;
      }
    }
    UNROLL for (int p = 0; p < ROWS; p++) sums[p] = {low[p], high[p]};
  }
  if constexpr (ROWS > 1) product<ROWS - 1>(moments, count, length, weights, sums);
}

}  // namespace jaxhq
