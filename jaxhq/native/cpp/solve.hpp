// Solve LANES packed systems at once, by the elimination of kernels/solve.py.
#pragma once

#include "product.hpp"

namespace jaxhq {

constexpr double SINGULAR = 1e-12;

// Leaves the solutions where `system` has its right-hand side, and returns a bit for each lane
// whose system is singular. `ratios` is scratch for `terms` numbers.
inline unsigned solve(Lanes* system, Size terms, Lanes* ratios) {
  Lanes* const side = system + gram_size(terms);
  // Row i of the triangle, placed so that its index is the column.
  auto row = [=](Size i) { return system + i * (2 * terms - i - 1) / 2; };
  Lanes least = 1.0 + Lanes{};
  auto low_regular = least.low > 0, high_regular = least.high > 0;

  for (Size j = 0; j < terms; j++) {
    // The rows above are done, and hold one over their pivots on the diagonal.
    Lanes rest = side[j];
    for (Size p = 0; p < j; p++) {
      ratios[p] = row(p)[j] * row(p)[p];
      rest = rest - ratios[p] * side[p];
    }
    side[j] = rest;
    for (Size column = j; column < terms; column++) {
      Lanes entry = row(j)[column];
      for (Size p = 0; p < j; p++) entry = entry - ratios[p] * row(p)[column];
      row(j)[column] = entry;
    }
    // A small pivot magnifies the rounding in later ones, so each is judged with the least before.
    const Lanes pivot = row(j)[j], judged = pivot * least;
    low_regular &= judged.low > SINGULAR;
    high_regular &= judged.high > SINGULAR;
    least = smaller(least, pivot);
    row(j)[j] = 1.0 / pivot;
  }
  for (Size j = terms - 1; j >= 0; j--) {
    Lanes rest = side[j];
    for (Size i = terms - 1; i > j; i--) rest = rest - row(j)[i] * side[i];
    side[j] = rest * row(j)[j];
  }

  unsigned singular = 0;
  for (int lane = 0; lane < WIDTH; lane++) {
    singular |= unsigned(!low_regular[lane]) << lane;
    singular |= unsigned(!high_regular[lane]) << (WIDTH + lane);
  }
  return singular;
}

}  // namespace jaxhq
