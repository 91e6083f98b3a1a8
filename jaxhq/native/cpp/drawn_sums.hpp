// The normal equations of LANES draws, by adding up each draw's rows of moments.
//
// This needs no counts, as product.hpp does. But it loads a vector for each one that it adds, so it
// is the quicker only where a row has few moments.
#pragma once

#include "periods.hpp"

namespace jaxhq {

// The vectors that hold so many moments of one row.
constexpr Size vectors_for(Size moments) { return (moments + WIDTH - 1) / WIDTH; }

// `table` (vectors, length) gets the `moments` (count, length) of each row side by side. It reads
// up to WIDTH moments past the last, and writes up to WIDTH vectors past the last.
inline void tabulate(const double* moments, Size count, Size length, Doubles* table) {
  for (Size v = 0; v < vectors_for(count); v++) {
    for (Size t = 0; t < length; t += WIDTH) {
      Doubles block[WIDTH];
      const double* corner = moments + v * WIDTH * length + t;
      UNROLL for (int i = 0; i < WIDTH; i++) block[i] = load(corner + i * length);
      transpose(block);
      UNROLL for (int i = 0; i < WIDTH; i++) table[v * length + t + i] = block[i];
    }
  }
}

// `sums` (`vectors` x WIDTH,) of the `table`'s rows that were drawn at so many `positions`.
template <int TOGETHER = 2>
inline void drawn_sums(const Doubles* table, Size vectors, Size length, const DrawnRows* rows,
                       Size positions, Lanes* sums) {
  for (; vectors >= TOGETHER; vectors -= TOGETHER) {
    // A row's counts are as long as a vector, so a count's place, less its lane, finds both.
    const std::int32_t* columns[TOGETHER];
    UNROLL for (int v = 0; v < TOGETHER; v++, table += length) {
      columns[v] = reinterpret_cast<const std::int32_t*>(table);
    }
    UNROLL for (int half = 0; half < 2; half++) {
      const std::uint32_t* places = reinterpret_cast<const std::uint32_t*>(rows) + half * WIDTH;
      Doubles totals[TOGETHER][WIDTH] = {};
      for (Size position = 0; position < positions; position++) {
        UNROLL for (int lane = 0; lane < WIDTH; lane++) {
          const Size own = half * WIDTH + lane, place = places[position * LANES + lane];
          UNROLL for (int v = 0; v < TOGETHER; v++) {
            totals[v][lane] += *reinterpret_cast<const Doubles*>(columns[v] + place - own);
          }
        }
      }
      UNROLL for (int v = 0; v < TOGETHER; v++) {
        transpose(totals[v]);
        UNROLL for (int i = 0; i < WIDTH; i++) {
          (half ? sums[v * WIDTH + i].high : sums[v * WIDTH + i].low) = totals[v][i];
        }
      }
    }
    sums += TOGETHER * WIDTH;
  }
  if constexpr (TOGETHER > 1) {
    drawn_sums<TOGETHER - 1>(table, vectors, length, rows, positions, sums);
  }
}

}  // namespace jaxhq
