// Resample a unit's periods in LANES draws at once, as kernels/periods.py does.
#pragma once

#include <algorithm>

#include "random.hpp"

namespace jaxhq {

// Which random numbers to use.
struct Stream {
  const std::uint32_t* key;  // (3,)
  Words draws[2];            // a draw a lane
  std::uint32_t attempt;
  Size block_length;  // in periods
};

// A row for each lane, as the place of its count in an array (length, LANES).
using DrawnRows = HalfWords;

constexpr Size SPARE_POSITIONS = 8;  // `period_indices` may write so many past the last

// The rows that the random bits of SLOTS slots give: four each if the bound is `small`, or one.
template <int SLOTS>
inline void draw_slots(const Stream& stream, std::uint32_t unit, Size first, Words bound,
                       bool small, DrawnRows* rows) {
  DrawnRows lanes{};
  UNROLL for (int lane = 0; lane < LANES; lane++) lanes[lane] = lane;
  Bits bits[2 * SLOTS];  // each slot's, for both halves of the lanes
  UNROLL for (int i = 0; i < 2 * SLOTS; i++) {
    bits[i] = counter(stream.key, stream.attempt, stream.draws[i % 2], Words{} + (first + i / 2));
  }
  philox(bits, stream.key, unit);
  UNROLL for (int slot = 0; slot < SLOTS; slot++) {
    if (small) {
      Words low[4], high[4];
      four_indices(bits[2 * slot], bound, low);
      four_indices(bits[2 * slot + 1], bound, high);
      UNROLL for (int k = 0; k < 4; k++) {
        rows[4 * (first + slot) + k] = high_halves(low[k], high[k]) * LANES + lanes;
      }
    } else {
      const Words low = one_index(bits[2 * slot], bound);
      const Words high = one_index(bits[2 * slot + 1], bound);
      rows[first + slot] = high_halves(low, high) * LANES + lanes;
    }
  }
}

// The drawn rows of a unit with `length` rows, in a bucket that is `width` rows wide.
inline void period_indices(const Stream& stream, std::uint32_t unit, Size length, Size width,
                           DrawnRows* rows) {
  constexpr int TOGETHER = REGISTERS / 8;  // slots, whose bits fill half of the registers
  const Size block = stream.block_length, blocks = (length + block - 1) / block;
  const bool small = width <= SMALL_BOUND;
  const Size slots = small ? (blocks + 3) / 4 : blocks;
  const Words bound = Words{} + length;
  Size slot = 0;
  for (; slot + TOGETHER <= slots; slot += TOGETHER) {
    draw_slots<TOGETHER>(stream, unit, slot, bound, small, rows);
  }
  for (; slot < slots; slot += 2) draw_slots<2>(stream, unit, slot, bound, small, rows);
  if (block == 1) return;

  // Those were the blocks' first rows. Going backwards, none is overwritten before it is read.
  const std::uint32_t end = length * LANES;
  for (Size b = blocks - 1; b >= 0; b--) {
    DrawnRows row = rows[b];
    for (Size step = 0; step < std::min(block, length - b * block); step++) {
      rows[b * block + step] = row;
      row += LANES;
      row = row < end ? row : row - end;
    }
  }
}

// How often each row is among the `rows` at so many `positions`: `counts` (length, LANES).
inline void count_rows(const DrawnRows* rows, Size positions, std::int32_t* counts, Size length) {
  const std::uint32_t* places = reinterpret_cast<const std::uint32_t*>(rows);
  std::fill_n(counts, length * LANES, 0);
  for (Size position = 0; position < positions; position++, places += LANES) {
    UNROLL for (int lane = 0; lane < LANES; lane++) counts[places[lane]]++;
  }
}

// One row's counts (LANES,) as weights.
inline Lanes as_weights(const std::int32_t* counts) {
  double weights[LANES];
  for (int lane = 0; lane < LANES; lane++) weights[lane] = counts[lane];
  return {load(weights), load(weights + WIDTH)};
}

}  // namespace jaxhq
