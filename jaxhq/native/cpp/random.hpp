// The random streams of kernels/random.py, bit for bit: Philox-2x32-10.
#pragma once

#include "lanes.hpp"

namespace jaxhq {

constexpr std::uint32_t ATTEMPTS = 24;
constexpr std::uint32_t UNIT_STREAM = 64;
constexpr std::uint32_t WEIGHT_STREAM = 65;
constexpr std::uint32_t SIGN_STREAM = 66;
constexpr Size SMALL_BOUND = 1024;

// 64 random bits a lane. Each half sits in the low 32 bits of a word, with junk above it.
struct Bits {
  Words left, right;
};

// What `philox` encrypts for one stream, draw and position.
inline Bits counter(const std::uint32_t* key, std::uint32_t stream, Words draw, Words position) {
  return {key[0] ^ (draw | (stream << 24)), key[1] ^ position};
}

// Encrypts several counters side by side, since each round must wait for the last.
template <int COUNT>
inline void philox(Bits (&bits)[COUNT], const std::uint32_t* key, std::uint32_t unit) {
  const Words multiplier = Words{} + 0xD256D193u;
  Words bump = Words{} + (key[2] ^ unit);
  UNROLL for (int step = 0; step < 10; step++) {
    UNROLL for (int i = 0; i < COUNT; i++) {
      const Words product = low_product(bits[i].left, multiplier);
      bits[i] = {(product >> 32) ^ (bits[i].right ^ bump), product};
    }
    bump += 0x9E3779B9u;
  }
}

// An index below `bound`, floor(bits * bound / 2^64), in the high 32 bits of each word.
inline Words one_index(Bits bits, Words bound) {
  return low_product(bits.left, bound) + (low_product(bits.right, bound) >> 32);
}

// Likewise, indices below a small `bound`: two base-`bound` digits from each half of the bits.
inline void four_indices(Bits bits, Words bound, Words (&indices)[4]) {
  indices[0] = low_product(bits.right, bound);
  indices[1] = low_product(indices[0], bound);
  indices[2] = low_product(bits.left, bound);
  indices[3] = low_product(indices[2], bound);
}

// 0, 1, 2 and so on.
inline Words lane_numbers() {
  Words numbers{};
  for (int lane = 0; lane < WIDTH; lane++) numbers[lane] = lane;
  return numbers;
}

// Calls `take(position, index)` for `size` of the `units` units, drawn with replacement.
template <class Take>
inline void draw_units(const std::uint32_t* key, std::uint32_t draw, std::uint32_t attempt,
                       Size units, Size size, Take take) {
  constexpr int TOGETHER = REGISTERS / 4;
  const Words bound = Words{} + units, draws = Words{} + draw, lanes = lane_numbers();
  for (Size first = 0; first < size; first += TOGETHER * WIDTH) {
    Bits bits[TOGETHER];
    UNROLL for (int i = 0; i < TOGETHER; i++) {
      bits[i] = counter(key, UNIT_STREAM, draws, lanes + (first + i * WIDTH));
    }
    philox(bits, key, attempt);
    std::uint64_t indices[TOGETHER * WIDTH];
    UNROLL for (int i = 0; i < TOGETHER; i++) {
      const Words index = one_index(bits[i], bound) >> 32;
      std::memcpy(indices + i * WIDTH, &index, sizeof index);
    }
    for (Size i = 0; i < TOGETHER * WIDTH && first + i < size; i++) take(first + i, indices[i]);
  }
}

}  // namespace jaxhq
