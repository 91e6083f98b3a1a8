// The kernel term of the analytic correction, as `cdf_bias` in kernels/smoothing.py.
#include <algorithm>
#include <cmath>

#include "lanes.hpp"

namespace jaxhq {

// exp(x) for x <= 0, to about 1e-15 of its value. The C library has none for vectors.
inline Doubles exponential(Doubles x) {
  // Adding this rounds a number to a whole one, which is then in the sum's last bits.
  constexpr double ROUNDER = 0x1.8p52;
  constexpr double LOG2_HIGH = 0x1.62e42feep-1, LOG2_LOW = 0x1.a39ef35793c76p-33;
  const Doubles bounded = larger(x, all(-600));
  const Doubles rounded = bounded * (1 / (LOG2_HIGH + LOG2_LOW)) + ROUNDER;
  const Doubles twos = rounded - ROUNDER, rest = bounded - twos * LOG2_HIGH - twos * LOG2_LOW;
  double factor = 1.0 / 479001600;  // 1 / 12!
  Doubles series = all(factor);
  UNROLL for (int power = 12; power > 0; power--) {
    factor *= power;
    series = series * rest + factor;
  }
  return x > -600 ? (Doubles)((Words)series + ((Words)rounded << 52)) : Doubles{};
}

// `bias` (rows, Q) of units (rows, N) at `points` (rows, Q), with a `bandwidth` (rows,) each.
EXPORT int cdf_bias(const double* values, const double* variances, Size rows, Size units,
                    const double* points, Size count, const double* bandwidth, double* bias) {
  constexpr double ROOT_TWO_PI = 2.5066282746310002;
  const Size whole = units / WIDTH * WIDTH;
  for (Size row = 0; row < rows; row++, values += units, variances += units) {
    const double width = bandwidth[row], per_width = 1 / width;
    Doubles last_values{}, last_variances{};  // lanes with no variance add nothing
    for (Size i = whole; i < units; i++) {
      last_values[i - whole] = values[i];
      last_variances[i - whole] = variances[i];
    }
    for (Size q = 0; q < count; q++) {
      auto terms = [point = points[row * count + q], per_width](Doubles value, Doubles variance) {
        const Doubles distance = (value - point) * per_width;
        return variance * distance * exponential(-0.5 * distance * distance);
      };
      Doubles total = terms(last_values, last_variances);
      for (Size i = 0; i < whole; i += WIDTH) total += terms(load(values + i), load(variances + i));
      bias[row * count + q] = sum(total) / (2 * width * width * ROOT_TWO_PI * units);
    }
  }
  return 0;
}

}  // namespace jaxhq
