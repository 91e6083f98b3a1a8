// The wild bootstrap of t statistics, as in kernels/signs.py, for WIDTH units at a time.
//
// Four periods have only sixteen patterns of signs. So each pattern's sum is found once, and a
// draw then adds one number where a matrix product would multiply and add four.
#include <algorithm>

#include "random.hpp"

namespace jaxhq {

// n units of up to T rows, with K terms of which M are tested. native/refitter.py mirrors it.
struct NullBucket {
  Size width, terms, outputs;   // T, K, M
  Size shared;                  // whether one unit's `basis` and `r_inverse` serve for all
  const std::int32_t* order;    // (n,) the units, such that neighbours have like periods
  const std::int32_t* place;    // (n,)
  const std::int32_t* length;   // (n,)
  const double* y;              // (n, T)
  const double* gap;            // (n, M)
  const double* precision;      // (n, M)
  const double* basis;          // (n, K, T)
  const double* r_inverse;      // (n, M, K)
  const std::int32_t* periods;  // (n, T), or null where they are 0 to T - 1
};

// B draws, and where their t statistics go. native/refitter.py mirrors it.
struct SignFlips {
  Size calendar, block_length;
  Size size, units;            // B, and the N units of all buckets
  const std::uint32_t* key;    // (3,)
  const std::uint32_t* draws;  // (B,)
  const double* pooling;       // (M, calendar)
  double* values;              // (B, M, N)
};

constexpr double LEAST_VARIANCE = 1e-12;
constexpr int WINDOW = 4;              // periods whose signs make one pattern
constexpr int PATTERNS = 1 << WINDOW;  // bit j is set where the window's period j is flipped
// So many windows and moments have tables that fit the nearest cache together.
constexpr int WINDOWS = 32 / WIDTH, MOMENTS = 6;

class SignFlipper {
 public:
  SignFlipper(const NullBucket& bucket, const SignFlips& flips)
      : bucket(bucket),
        flips(flips),
        stride(flips.size | 1),
        patterns((flips.calendar + WINDOW - 1) / WINDOW * flips.size),
        signs(flips.calendar * flips.size),
        null_moves(bucket.outputs * flips.size),
        r_inverse(bucket.terms),
        gram(bucket.terms * bucket.terms),
        tables(WINDOWS * PATTERNS * MOMENTS),
        sums(2 * bucket.terms * stride) {
    for (Size draw = 0; draw < flips.size; draw++) period_signs(draw);
    find_null_moves();
  }

  // Lanes past the last unit repeat it.
  void flip_units(Size first, Size last) {
    for (Size start = first; start < last; start += WIDTH) {
      for (int lane = 0; lane < WIDTH; lane++) {
        units[lane] = bucket.order[std::min(start + lane, last - 1)];
      }
      place_on_calendar();
      for (Size m = 0; m < bucket.outputs; m++) {
        find_moments(m);
        signed_sums(0);
        store_t_statistics(m);
      }
    }
  }

 private:
  const NullBucket bucket;
  const SignFlips flips;
  const Size stride;  // of `sums`. It is odd, or its rows would crowd the same lines of the cache.
  std::vector<std::uint8_t> patterns;  // (windows of the calendar, B)
  std::vector<std::int8_t> signs;      // (calendar, B)
  std::vector<double> null_moves;      // (M, B)

  Size units[WIDTH];
  std::vector<Size> windows;   // those in which any of the units has a row, rising
  Size rows = 0;               // WINDOW for each of them; a unit has zeros where it has no row
  std::vector<Doubles> y;      // (rows,)
  std::vector<Doubles> basis;  // (rows, K)

  std::vector<Doubles> r_inverse;  // (K,) of the term at hand
  Doubles total;                 // sum(d² r²)
  std::vector<Doubles> gram;     // (K, K) the lower triangle of Q' diag(d²) Q
  std::vector<Doubles> moments;  // (rows, 2 K): Q r, and then Q d² r
  std::vector<Doubles> tables;   // (WINDOWS, PATTERNS, MOMENTS)
  std::vector<Doubles> sums;     // (2 K, stride) the moments times the signs

  void period_signs(Size draw) {
    const Size calendar = flips.calendar, size = flips.size;
    Bits bits[1] = {};
    for (Size block = 0, period = 0; period < calendar; block++) {
      if (block % 32 == 0) {
        bits[0] = counter(flips.key, SIGN_STREAM, Words{} + flips.draws[draw], Words{} + block / 32);
        philox(bits, flips.key, 0);
      }
      const int flipped = bits[0].right[0] >> (block % 32) & 1;
      for (const Size end = std::min(period + flips.block_length, calendar); period < end; period++) {
        patterns[period / WINDOW * size + draw] |= flipped << (period % WINDOW);
        signs[period * size + draw] = 1 - 2 * flipped;
      }
    }
  }

  void find_null_moves() {
    const Size size = flips.size;
    for (Size m = 0; m < bucket.outputs; m++) {
      for (Size period = 0; period < flips.calendar; period++) {
        const double move = flips.pooling[m * flips.calendar + period];
        if (move == 0) continue;  // as for every period, where the null is given
        for (Size draw = 0; draw < size; draw++) {
          null_moves[m * size + draw] += move * signs[period * size + draw];
        }
      }
    }
  }

  Size period_of(Size unit, Size row) const {
    return bucket.periods ? bucket.periods[unit * bucket.width + row] : row;
  }

  void place_on_calendar() {
    const Size terms = bucket.terms, width = bucket.width;
    windows.clear();
    for (Size unit : units) {
      for (Size t = 0; t < bucket.length[unit]; t++) {
        const Size window = period_of(unit, t) / WINDOW;
        if (windows.empty() || windows.back() != window) windows.push_back(window);
      }
    }
    std::sort(windows.begin(), windows.end());
    windows.erase(std::unique(windows.begin(), windows.end()), windows.end());
    rows = WINDOW * windows.size();
    y.assign(rows, Doubles{});
    basis.assign(rows * terms, Doubles{});
    moments.resize(rows * 2 * terms);
    for (int lane = 0; lane < WIDTH; lane++) {
      const Size unit = units[lane];
      const double* own = bucket.basis + (bucket.shared ? 0 : unit * terms * width);
      for (Size t = 0, slot = 0; t < bucket.length[unit]; t++) {
        const Size period = period_of(unit, t);
        while (windows[slot] < period / WINDOW) slot++;
        const Size row = slot * WINDOW + period % WINDOW;
        y[row][lane] = bucket.y[unit * width + t];
        for (Size k = 0; k < terms; k++) basis[row * terms + k][lane] = own[k * width + t];
      }
    }
  }

  template <class Number>
  Doubles of_each_unit(Number number) const {
    Doubles numbers{};
    for (int lane = 0; lane < WIDTH; lane++) numbers[lane] = number(units[lane]);
    return numbers;
  }

  void find_moments(Size m) {
    const Size terms = bucket.terms, outputs = bucket.outputs;
    for (Size k = 0; k < terms; k++) {
      r_inverse[k] = of_each_unit([&](Size unit) {
        return bucket.r_inverse[((bucket.shared ? 0 : unit) * outputs + m) * terms + k];
      });
    }
    const Doubles gap = of_each_unit([&](Size unit) { return bucket.gap[unit * outputs + m]; });
    total = Doubles{};
    std::fill(gram.begin(), gram.end(), Doubles{});
    for (Size row = 0; row < rows; row++) {
      const Doubles* q = &basis[row * terms];
      Doubles direction{};
      for (Size k = 0; k < terms; k++) direction += r_inverse[k] * q[k];
      const Doubles residual = y[row] + gap * direction, square = direction * direction;
      total += square * residual * residual;
      for (Size k = 0; k < terms; k++) {
        const Doubles weighted = square * q[k];
        moments[2 * row * terms + k] = q[k] * residual;
        moments[(2 * row + 1) * terms + k] = weighted * residual;
        for (Size j = 0; j <= k; j++) gram[k * terms + j] += weighted * q[j];
      }
    }
  }

  // Fills `sums` for the moments from `first` on, COUNT at a time.
  template <int COUNT = MOMENTS>
  void signed_sums(Size first) {
    const Size size = flips.size, stride = this->stride, used = windows.size();
    for (; first + COUNT <= 2 * bucket.terms; first += COUNT) {
      Doubles* const out = &sums[first * stride];
      for (Size start = 0; start < used; start += WINDOWS) {
        const int count = std::min<Size>(WINDOWS, used - start);
        const std::uint8_t* drawn[WINDOWS];
        for (int w = 0; w < count; w++) {
          fill_table<COUNT>(start + w, first, &tables[w * PATTERNS * COUNT]);
          drawn[w] = &patterns[windows[start + w] * size];
        }
        const Doubles* const table = tables.data();
        for (Size draw = 0; draw < size; draw++) {
          Doubles sum[COUNT];
          UNROLL for (int p = 0; p < COUNT; p++) sum[p] = start ? out[p * stride + draw] : Doubles{};
          for (int w = 0; w < count; w++) {
            const Doubles* entry = table + (w * PATTERNS + drawn[w][draw]) * COUNT;
            UNROLL for (int p = 0; p < COUNT; p++) sum[p] += entry[p];
          }
          UNROLL for (int p = 0; p < COUNT; p++) out[p * stride + draw] = sum[p];
        }
      }
    }
    if constexpr (COUNT > 2) signed_sums<COUNT - 2>(first);
  }

  // The sums (PATTERNS, COUNT) of one window's moments, under each pattern of signs.
  template <int COUNT>
  void fill_table(Size window, Size first, Doubles* table) const {
    static_assert(WINDOW == 4);
    const Size row = 2 * bucket.terms;
    for (int p = 0; p < COUNT; p++) {
      const Doubles* own = &moments[window * WINDOW * row + first + p];
      const Doubles a = own[0], b = own[row], c = own[2 * row], d = own[3 * row];
      const Doubles early[] = {a + b, b - a, a - b, -a - b}, late[] = {c + d, d - c, c - d, -c - d};
      UNROLL for (int i = 0; i < PATTERNS; i++) table[i * COUNT + p] = early[i % 4] + late[i / 4];
    }
  }

  void store_t_statistics(Size m) {
    const Size terms = bucket.terms, outputs = bucket.outputs, size = flips.size;
    const Doubles length = of_each_unit([&](Size unit) { return bucket.length[unit]; });
    const Doubles inflation = length / (length - static_cast<double>(terms));
    const Doubles precision =
        of_each_unit([&](Size unit) { return bucket.precision[unit * outputs + m]; });
    Size place[WIDTH];
    for (int lane = 0; lane < WIDTH; lane++) place[lane] = bucket.place[units[lane]];
    for (Size draw = 0; draw < size; draw++) {
      const Doubles *a = &sums[draw], *cross = &sums[terms * stride + draw];
      Doubles gap = -null_moves[m * size + draw] * precision, variance = total;
      for (Size k = 0; k < terms; k++) {
        Doubles half = 0.5 * gram[k * terms + k] * a[k * stride] - cross[k * stride];
        for (Size j = 0; j < k; j++) half += gram[k * terms + j] * a[j * stride];
        variance += 2 * a[k * stride] * half;
        gap += r_inverse[k] * a[k * stride];
      }
      const Doubles t = gap / root(inflation * larger(variance, LEAST_VARIANCE * total));
      double* row = flips.values + (draw * outputs + m) * flips.units;
      for (int lane = 0; lane < WIDTH; lane++) row[place[lane]] = t[lane];
    }
  }
};

// Writes the t statistics of the units at `first` to `last` - 1 in the bucket's order.
EXPORT int flip_signs(const NullBucket* bucket, const SignFlips* flips, Size first, Size last) {
  return guarded([&] { SignFlipper(*bucket, *flips).flip_units(first, last); });
}

}  // namespace jaxhq
