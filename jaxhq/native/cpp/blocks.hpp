// The rows of a quantile regression, in blocks of WIDTH groups: a group a lane.
#pragma once

#include <algorithm>

#include "lanes.hpp"

namespace jaxhq {

// n groups of up to T rows, as in kernels/interior_point.py. native/native_backend.py mirrors it.
struct Part {
  Size rows, groups;      // T, n
  const double* y;        // (T, n)
  const double* x;        // (K, T, n)
  const double* weights;  // (T, n)
  double* effects;        // (n,)
};

// A block's columns besides the regressors.
enum Column { WEIGHT, SHARE, REST, UNDER, OVER, STIFFNESS, MOVE, MOVE_UNDER, MOVE_OVER, COLUMNS };

// Some groups of one part, in one stretch of memory, so that a pass over them stays in cache.
struct Block {
  const Part* part;
  Size rows;
  Doubles* cells;     // (COLUMNS + K, T), and then (K,)
  Size group[WIDTH];  // each lane's place in the part, or -1
  Doubles mass;       // the sum of a step's weights, never zero
  Doubles score;      // the sum of a step's scores
  Doubles score_a_barrier;
  Doubles rise;  // the change in the effects, for a whole step
  Doubles effect;

  Doubles* column(Size name) const { return cells + name * rows; }
  // Regressor k, less its entry in `means`.
  Doubles* x(Size k) const { return column(COLUMNS + k); }
  Doubles* means(Size terms) const { return x(terms); }

  // Asks for the t-th of `rows` shares of the next block, which follows this one in memory. A pass
  // reads across the columns, in an order that the processor does not foresee.
  void prefetch_next(Size terms, Size t) const {
    const Size columns = COLUMNS + terms;
    const Doubles* share = means(terms) + terms + t * columns;
    for (Size i = 0; i < columns; i += 8 / WIDTH) __builtin_prefetch(share + i, 0, 2);
  }

  // Copies its weights and regressors into its cells.
  void load_rows(Size terms) const {
    gather(part->weights, column(WEIGHT));
    for (Size k = 0; k < terms; k++) gather(part->x + k * rows * part->groups, x(k));
    std::fill_n(means(terms), terms, Doubles{});
  }

  // Copies this block's groups from `source` (T, n). Spare lanes get zeros.
  void gather(const double* source, Doubles* target) const {
    for (Size t = 0; t < rows; t++, source += part->groups) {
      Doubles row{};
      UNROLL for (int i = 0; i < WIDTH; i++) row[i] = group[i] < 0 ? 0 : source[group[i]];
      target[t] = row;
    }
  }
};

// The groups that have any weight. The blocks have no cells yet.
inline std::vector<Block> blocks_of(const Part* parts, Size count) {
  std::vector<Block> blocks;
  for (const Part* part = parts; part < parts + count; part++) {
    std::vector<double> mass(part->groups);
    for (Size t = 0; t < part->rows; t++) {
      for (Size g = 0; g < part->groups; g++) mass[g] += part->weights[t * part->groups + g];
    }
    for (Size g = 0, filled = 0; g < part->groups; g++) {
      if (!(mass[g] > 0)) continue;
      if (filled % WIDTH == 0) {
        blocks.push_back(Block{part, part->rows, nullptr, {}, {}, {}, {}, {}, {}});
        std::fill_n(blocks.back().group, WIDTH, -1);
      }
      blocks.back().group[filled++ % WIDTH] = g;
    }
  }
  return blocks;
}

inline Doubles dot(const Doubles* a, const Doubles* b, Size rows) {
  Doubles even{}, odd{};
  for (Size t = 0; t + 1 < rows; t += 2) {
    even += a[t] * b[t];
    odd += a[t + 1] * b[t + 1];
  }
  if (rows % 2) even += a[rows - 1] * b[rows - 1];
  return even + odd;
}

// Takes each group's weighted means off its regressors, which is how the effects drop out.
inline void centre(Block& block, Size terms, const Doubles* weights) {
  const Size rows = block.rows;
  Doubles mass{};
  for (Size t = 0; t < rows; t++) mass += weights[t];
  block.mass = mass > 0 ? mass : all(1);
  const Doubles per_mass = 1 / block.mass;
  for (Size k = 0; k < terms; k++) {
    Doubles* x = block.x(k);
    const Doubles mean = dot(x, weights, rows) * per_mass;
    for (Size t = 0; t < rows; t++) x[t] -= mean;
    block.means(terms)[k] += mean;
  }
}

// Adds the block's X'WX to the upper triangle of `gram` (K, K). `weighted` is scratch (T,).
inline void add_gram(const Block& block, Size terms, const Doubles* weights, Doubles* weighted,
                     Doubles* gram) {
  const Size rows = block.rows;
  for (Size i = 0; i < terms; i++) {
    const Doubles* x = block.x(i);
    for (Size t = 0; t < rows; t++) weighted[t] = weights[t] * x[t];
    for (Size j = i; j < terms; j++) gram[i * terms + j] += dot(weighted, block.x(j), rows);
  }
}

}  // namespace jaxhq
