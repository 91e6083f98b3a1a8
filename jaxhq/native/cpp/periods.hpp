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

// A row for each lane, as the place where that row's counts start.
struct alignas(Words) DrawnRows {
  std::uint64_t start[LANES];
};

constexpr Size SPARE_POSITIONS = 8;  // `period_indices` may write so many past the last

// The drawn rows of a unit with `length` rows, in a bucket that is `width` rows wide.
inline void period_indices(const Stream& stream, std::uint32_t unit, Size length, Size width,
                           DrawnRows* rows) {
  const Size block = stream.block_length, blocks = (length + block - 1) / block;
  const bool small = width <= SMALL_BOUND;
  const Size slots = small ? (blocks + 3) / 4 : blocks;
  const Words bound = Words{} + length, draws[2] = {stream.draws[0], stream.draws[1]};
  const std::uint32_t key[3] = {stream.key[0], stream.key[1], stream.key[2]};
  const std::uint32_t attempt = stream.attempt;
  auto put = [rows](Size position, int half, Words index) {
    const Words start = index * LANES;
    std::memcpy(rows[position].start + half * WIDTH, &start, sizeof start);
  };

  for (Size slot = 0; slot < slots; slot += 2) {
    Bits bits[4];  // two slots, each for both halves of the lanes
    UNROLL for (int i = 0; i < 4; i++) {
      bits[i] = counter(key, attempt, draws[i % 2], Words{} + (slot + i / 2));
    }
    philox(bits, key, unit);
    UNROLL for (int i = 0; i < 4; i++) {
      if (small) {
        Words indices[4];
        four_indices(bits[i], bound, indices);
        UNROLL for (int k = 0; k < 4; k++) put(4 * (slot + i / 2) + k, i % 2, indices[k]);
      } else {
        put(slot + i / 2, i % 2, one_index(bits[i], bound));
      }
    }
  }
  if (block == 1) return;

  // Those were the blocks' first rows. Going backwards, none is overwritten before it is read.
  const std::uint64_t end = length * LANES;
  for (Size b = blocks - 1; b >= 0; b--) {
    const DrawnRows first = rows[b];
    for (Size step = 0; step < std::min(block, length - b * block); step++) {
      for (int lane = 0; lane < LANES; lane++) {
        const std::uint64_t start = first.start[lane] + step * LANES;
        rows[b * block + step].start[lane] = start < end ? start : start - end;
      }
    }
  }
}

// Adds how often each row is among `rows` to `counts` (length, LANES).
inline void period_counts(const DrawnRows* rows, Size positions, std::int32_t* counts) {
  for (Size position = 0; position < positions; position++) {
    UNROLL for (int lane = 0; lane < LANES; lane++) counts[rows[position].start[lane] + lane]++;
  }
}

// One row's counts (LANES,) as weights.
inline Lanes as_weights(const std::int32_t* counts) {
  double weights[LANES];
  for (int lane = 0; lane < LANES; lane++) weights[lane] = counts[lane];
  return {load(weights), load(weights + WIDTH)};
}

}  // namespace jaxhq
