// The second step of SQB and CDQB, as in kernels/order.py, around NumPy's sort.
#include <algorithm>
#include <cmath>

#include "random.hpp"

namespace jaxhq {

constexpr std::uint64_t TAG = 15;  // a value's last four bits

// How many of the `ordered` values are at most each of `points`. The binary searches go in step
// and never branch, so that the processor overlaps them.
void count_each(const double* ordered, Size size, const double* points, Size count, Size* found) {
  constexpr int TOGETHER = 8;
  for (Size first = 0; first < count; first += TOGETHER) {
    double point[TOGETHER];
    Size below[TOGETHER] = {};
    UNROLL for (int q = 0; q < TOGETHER; q++) point[q] = points[std::min(first + q, count - 1)];
    for (Size span = size; span > 0;) {
      const Size half = std::max<Size>(span / 2, 1);
      UNROLL for (int q = 0; q < TOGETHER; q++) {
        below[q] += half & -Size{ordered[below[q] + half - 1] <= point[q]};
      }
      span -= half;
    }
    std::copy_n(below, std::min<Size>(TOGETHER, count - first), found + first);
  }
}

// Adds `count_each` of each of the sorted `rows` to `total`.
void count_by_search(const std::vector<const double*>& rows, Size size, const double* points,
                     Size count, Size* total) {
  std::vector<Size> below(count);
  for (const double* row : rows) {
    count_each(row, size, points, count, below.data());
    for (Size q = 0; q < count; q++) total[q] += below[q];
  }
}

// The same, but quicker for short rows. From draw to draw few ranks cross a point, so only those
// are compared with it.
void count_by_rank(const std::vector<const double*>& rows, Size size, const double* points,
                   Size count, Size* total) {
  std::vector<double> least(size, HUGE_VAL), most(size, -HUGE_VAL);
  for (const double* row : rows) {
    for (Size i = 0; i < size; i++) {
      least[i] = row[i] < least[i] ? row[i] : least[i];
      most[i] = row[i] > most[i] ? row[i] : most[i];
    }
  }
  std::vector<Size> always(count), ever(count);
  count_each(most.data(), size, points, count, always.data());
  count_each(least.data(), size, points, count, ever.data());
  for (Size q = 0; q < count; q++) {
    const double point = points[q];
    Size rank = always[q], below = rank * rows.size();
    for (; rank < ever[q] && rank + WIDTH <= size; rank += WIDTH) {
      Words lanes{};  // a comparison that holds gives -1
      for (const double* row : rows) lanes -= (Words)(load(row + rank) <= point);
      for (int lane = 0; lane < WIDTH; lane++) below += lanes[lane];
    }
    for (; rank < ever[q]; rank++) {
      for (const double* row : rows) below += row[rank] <= point;
    }
    total[q] += below;
  }
}

// Draws the units, and puts each one's number of copies in the last bits of its `values`
// (B, M, N), so that one sort serves both designs. It stops before a draw that has too many copies
// of a unit. `tagged` gets the number of draws done.
EXPORT int tag_copies(const std::uint32_t* key, const std::uint32_t* draws, Size size, Size terms,
                      Size units, std::uint64_t* values, Size* tagged) {
  return guarded([&] {
    std::vector<std::uint8_t> counts(units);
    std::uint8_t* const copies = counts.data();
    for (*tagged = 0; *tagged < size; ++*tagged) {
      unsigned seen = 0;  // every bit that a count has had
      std::fill_n(copies, units, 0);
      draw_units(key, draws[*tagged], 0, units, units,
                 [&seen, copies](Size, Size unit) { seen |= ++copies[unit]; });
      if (seen > TAG) return;
      for (Size term = 0; term < terms; term++) {
        std::uint64_t* __restrict row = values + (*tagged * terms + term) * units;
        for (Size unit = 0, end = units; unit < end; unit++) {
          row[unit] = (row[unit] & ~TAG) | copies[unit];
        }
      }
    }
  });
}

// Clears the tags of sorted `values` (rows, N). `picked` (rows, Q) gets the values that have these
// `ranks` (Q,) when each is repeated as often as its tag says.
EXPORT int pick_tagged(std::uint64_t* values, Size rows, Size units, const std::int32_t* ranks,
                       Size count, std::uint64_t* picked) {
  return guarded([&] {
    constexpr std::uint32_t FEW = 4;  // so many copies are written at once, needed or not
    using Places = std::uint32_t __attribute__((vector_size(4 * FEW)));
    std::vector<std::uint32_t> resample(units + TAG + FEW);  // places in a row, each repeated
    for (Size r = 0; r < rows; r++) {
      std::uint64_t* __restrict row = values + r * units;
      std::uint32_t* next = resample.data();
      Places place{};
      for (Size unit = 0; unit < units; unit++, place += 1) {
        const std::uint64_t copies = row[unit] & TAG;
        row[unit] -= copies;
        std::memcpy(next, &place, sizeof place);
        if (copies > FEW) std::fill_n(next, copies, unit);
        next += copies;
      }
      for (Size q = 0; q < count; q++) picked[r * count + q] = row[resample[ranks[q]]];
    }
  });
}

// Adds to `total` (M, Q) how many of the sorted values (B, M, N) are at most `points` (M, Q), in
// the `live` (B,) draws.
EXPORT int count_total(const double* ordered, const bool* live, Size size, Size terms, Size units,
                       const double* points, Size count, Size* total) {
  return guarded([&] {
    const auto count_rows = units < 10 * count ? count_by_rank : count_by_search;
    for (Size term = 0; term < terms; term++) {
      std::vector<const double*> rows;
      for (Size draw = 0; draw < size; draw++) {
        if (live[draw]) rows.push_back(ordered + (draw * terms + term) * units);
      }
      count_rows(rows, units, points + term * count, count, total + term * count);
    }
  });
}

}  // namespace jaxhq
