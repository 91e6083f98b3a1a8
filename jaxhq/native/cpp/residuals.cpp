// A quantile regression's residuals and their loss, as in kernels/interior_point.py.
#include "blocks.hpp"

namespace jaxhq {

constexpr Size RUN = 512;  // groups that stay in cache while each regressor is taken off

// Calls `take(residuals, size, place)` for each run of a part's cells, where `place` is the first.
template <class Take>
void each_run(const Part& part, Size terms, const double* slopes, Take take) {
  const Size groups = part.groups, cells = part.rows * groups;
  double residuals[RUN];
  for (Size t = 0; t < part.rows; t++) {
    for (Size first = 0; first < groups; first += RUN) {
      const Size size = std::min(RUN, groups - first), place = t * groups + first;
      for (Size g = 0; g < size; g++) residuals[g] = part.y[place + g] - part.effects[first + g];
      for (Size k = 0; k < terms; k++) {
        const double *x = part.x + k * cells + place, slope = slopes[k];
        for (Size g = 0; g < size; g++) residuals[g] -= slope * x[g];
      }
      take(residuals, size, place);
    }
  }
}

// `out` (T, n) gets the part's outcomes, less its effects and the fit of `slopes` (K,).
EXPORT int less_fit(const Part* part, Size terms, const double* slopes, double* out) {
  each_run(*part, terms, slopes, [out](const double* residuals, Size size, Size place) {
    std::copy_n(residuals, size, out + place);
  });
  return 0;
}

// `totals` (2,) gets the weighted check loss of that fit, and the same with no row's above 1.
EXPORT int losses(const Part* parts, Size count, Size terms, const double* slopes, double tau,
                  double* totals) {
  Doubles whole{}, capped{};
  auto add = [&](Doubles residual, Doubles weight) {
    const Doubles loss = larger(tau * residual, (tau - 1) * residual);
    whole += weight * loss;
    capped += weight * smaller(loss, all(1));
  };
  for (const Part* part = parts; part < parts + count; part++) {
    each_run(*part, terms, slopes, [&](const double* residuals, Size size, Size place) {
      const double* weights = part->weights + place;
      Size g = 0;
      for (; g + WIDTH <= size; g += WIDTH) add(load(residuals + g), load(weights + g));
      for (; g < size; g++) add(Doubles{residuals[g]}, Doubles{weights[g]});  // in the first lane
    });
  }
  totals[0] = sum(whole);
  totals[1] = sum(capped);
  return 0;
}

}  // namespace jaxhq
