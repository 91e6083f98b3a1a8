// Draws for the steps that refit no unit, as in kernels/random.py and kernels/weights.py.
#include <algorithm>
#include <cmath>

#include "periods.hpp"

namespace jaxhq {

// `chosen` (B, size) gets `size` of the `units` units for each of the B `draws`.
EXPORT int unit_indices(const std::uint32_t* key, const std::uint32_t* draws, Size count,
                        Size attempt, Size units, Size size, Size* chosen) {
  for (Size b = 0; b < count; b++) {
    Size* own = chosen + b * size;
    draw_units(key, draws[b], attempt, units, size, [own](Size at, Size unit) { own[at] = unit; });
  }
  return 0;
}

// `weights` (B, N) gets an Exp(1) weight for each of `units` (N,) in each of the B `draws`.
EXPORT int exponentials(const std::uint32_t* key, const std::uint32_t* draws, Size count,
                        const Size* units, Size size, double* weights) {
  for (Size b = 0; b < count; b++) {
    for (Size first = 0; first < size; first += WIDTH) {
      Words positions{};
      for (int i = 0; i < WIDTH; i++) positions[i] = units[std::min(first + i, size - 1)];
      Bits bits[1] = {counter(key, WEIGHT_STREAM, Words{} + draws[b], positions)};
      philox(bits, key, 0);
      const Words fraction = (bits[0].left << 32 | (bits[0].right & 0xFFFFFFFFu)) >> 12;
      for (int i = 0; i < WIDTH && first + i < size; i++) {
        weights[b * size + first + i] = -std::log((Size(fraction[i]) + 0.5) * 0x1p-52);
      }
    }
  }
  return 0;
}

// Adds to `counts` (T, n) how often each row is drawn in one draw. Unit i has `lengths[i]` rows
// and `copies[i]` copies, and copy c draws its own periods, from stream `units[i]` + c `stride`.
EXPORT int counts_of_copies(const std::uint32_t* key, Size draw, Size attempt, Size block_length,
                            const Size* copies, const Size* units, const Size* lengths, Size size,
                            Size stride, Size width, std::int32_t* counts) {
  return guarded([&] {
    std::vector<std::uint64_t> starts(width + 4 * WIDTH);
    for (Size i = 0; i < size; i++) {
      const Size length = lengths[i], blocks = (length + block_length - 1) / block_length;
      const Size each = width <= SMALL_BOUND ? 4 : 1;  // indices from one position's bits
      for (Size copy = 0; copy < copies[i]; copy++) {
        // There is one draw, so here the lanes hold positions.
        for (Size slot = 0; slot * each < blocks; slot += WIDTH) {
          Bits bits[1] = {counter(key, attempt, Words{} + draw, lane_numbers() + slot)};
          philox(bits, key, units[i] + copy * stride);
          Words indices[4] = {one_index(bits[0], Words{} + length)};
          if (each == 4) four_indices(bits[0], Words{} + length, indices);
          for (int lane = 0; lane < WIDTH; lane++) {
            for (int k = 0; k < each; k++) {
              starts[(slot + lane) * each + k] = indices[k][lane] >> 32;
            }
          }
        }
        for (Size b = 0; b < blocks; b++) {
          for (Size step = 0; step < std::min(block_length, length - b * block_length); step++) {
            const Size row = starts[b] + step;
            counts[(row < length ? row : row - length) * size + i]++;
          }
        }
      }
    }
  });
}

}  // namespace jaxhq
