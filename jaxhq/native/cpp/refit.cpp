// The bootstrap's first step for least squares, as in kernels/refit.py: a unit's replicate is its
// estimate plus R^-1 (Q'WQ)^-1 Q'We. Draws, sums and solve run in one pass, in cache.
#include <algorithm>

#include "drawn_sums.hpp"
#include "solve.hpp"

namespace jaxhq {

// n units of up to T rows, with K terms of which M are reported. native/refitter.py mirrors it.
struct UnitBucket {
  Size width, terms, outputs;   // T, K, M
  Size shared;                  // whether one unit's `basis` and `r_inverse` serve for all
  const std::int32_t* place;    // (n,)
  const std::int32_t* length;   // (n,)
  const double* estimate;       // (n, M)
  const bool* live;             // (n,)
  const double* y;              // (n, T)
  const double* scale;          // (n, M)
  const double* basis;          // (n, K, T)
  const double* r_inverse;      // (n, M, K)
  const std::int32_t* periods;  // (n, T), or null where they are 0 to T - 1
};

// B draws, and where their replicates go. native/refitter.py mirrors it.
struct Refit {
  Size halves;    // whether the two halves of each resample are fitted too
  Size calendar;  // if positive, all units share one draw of this many periods
  Size pooled;    // whether they also share Q'WQ
  Size block_length;
  Size size, units;            // B, and the N units of all buckets
  const std::uint32_t* key;    // (3,)
  const std::uint32_t* draws;  // (B,)
  double* values;              // (B, M, N), or with halves (B, 3 M, N)
};

// Units whose replicates are stored together, so that they fill a cache line of `values`.
constexpr Size STAGED = 8;
// Up to so many terms, `drawn_sums` is quicker than counts and their `product`.
constexpr Size MOST_SUMMED = 4;

class Refitter {
 public:
  Size redrawn = 0, failed = 0;

  Refitter(const UnitBucket& bucket, const Refit& refit)
      : bucket(bucket),
        refit(refit),
        parts(refit.halves ? 2 : 1),
        fits(refit.halves ? 3 : 1),
        drawn_width(refit.calendar ? refit.calendar : bucket.width),
        runs((refit.size + LANES - 1) / LANES),
        summed(!refit.calendar && bucket.terms <= MOST_SUMMED),
        rows(drawn_width + SPARE_POSITIONS),
        counts(summed ? 0 : parts * drawn_width * LANES),
        common_counts(refit.calendar ? runs * counts.size() : 0),
        moments((system_size(bucket.terms) + WIDTH) * bucket.width + WIDTH),
        table(summed ? vectors_for(system_size(bucket.terms)) * bucket.width + WIDTH : 0),
        weights(summed ? 0 : bucket.width),
        systems(fits * system_size(bucket.terms) + WIDTH),
        pooled_grams(refit.pooled ? runs * parts * gram_size(bucket.terms) : 0),
        ratios(bucket.terms),
        fitted(fits * bucket.outputs),
        staged(runs * fitted.size() * STAGED) {
    for (Size run = 0; refit.calendar && run < runs; run++) {
      draw_rows(0, first_attempt(run));
      count_parts(0, &common_counts[run * counts.size()]);
    }
  }

  void refit_units(Size first, Size last) {
    for (Size start = first; start < last; start += STAGED) {
      const Size size = std::min(STAGED, last - start);
      for (Size slot = 0; slot < size; slot++) until_regular(start + slot, slot);
      store_staged(start, size);
    }
  }

 private:
  const UnitBucket bucket;
  const Refit refit;
  const Size parts;        // of a resample that are counted apart: the whole, or its two halves
  const Size fits;         // of each unit in each draw
  const Size drawn_width;  // the periods that are drawn from
  const Size runs;         // of LANES draws
  const bool summed;       // whether the drawn rows are added up, and not counted

  std::vector<DrawnRows> rows;
  std::vector<std::int32_t> counts;         // (parts, drawn_width, LANES)
  std::vector<std::int32_t> common_counts;  // the same for each run, at the first attempt
  std::vector<double> moments;              // (system_size, length) of the unit at hand
  std::vector<Doubles> table;               // the same, row by row
  std::vector<Lanes> weights;               // (length,)
  std::vector<Lanes> systems;               // (fits, system_size)
  std::vector<Lanes> pooled_grams;          // (runs, parts, gram_size) at the first attempt
  std::vector<Lanes> ratios;
  std::vector<Lanes> fitted;  // (fits, M) the replicates of one run
  std::vector<Lanes> staged;  // (runs, fits M, STAGED)
  std::vector<Size> pending;  // the unit's draws that have no regular fit yet, as places in B
  bool intercept = false;     // whether the unit's first moment is the same in every row
  bool any_fitted = false;    // whether what units share has been found

  // Refits a unit in all the draws, and draws its singular resamples again.
  void until_regular(Size unit, Size slot) {
    if (!bucket.live[unit]) {
      for (Size draw = 0; draw < refit.size; draw++) keep_estimate(unit, slot, draw);
      return;
    }
    find_moments(unit);
    pending.clear();
    for (Size run = 0; run < runs; run++) {
      const unsigned singular = fit_first_attempt(unit, run);
      Lanes* const own = &staged[run * outputs() * STAGED + slot];
      for (Size m = 0; m < outputs(); m++) own[m * STAGED] = fitted[m];
      for (Size lane = 0; singular >> lane && run * LANES + lane < refit.size; lane++) {
        if (singular >> lane & 1) pending.push_back(run * LANES + lane);
      }
    }
    any_fitted = true;
    for (std::uint32_t attempt = 1; attempt < ATTEMPTS && !pending.empty(); attempt++) {
      redrawn += pending.size();
      redraw(unit, slot, attempt);
    }
    failed += pending.size();
    for (Size draw : pending) keep_estimate(unit, slot, draw);
  }

  // Tries the pending draws once more, gathered into lanes. Those that are singular stay pending.
  void redraw(Size unit, Size slot, std::uint32_t attempt) {
    const Size size = pending.size();
    Size left = 0;
    for (Size start = 0; start < size; start += LANES) {
      auto draw_of = [&](int lane) { return pending[std::min(start + lane, size - 1)]; };
      const unsigned singular = draw_and_fit(unit, stream_of(attempt, draw_of));
      for (int lane = 0; lane < LANES && start + lane < size; lane++) {
        const Size draw = pending[start + lane];
        if (singular >> lane & 1) {
          pending[left++] = draw;
        } else {
          for (Size m = 0; m < outputs(); m++) replicate(slot, m, draw) = fitted[m][lane];
        }
      }
    }
    pending.resize(left);
  }

  // Each of these two fills `fitted`, and returns a bit for each singular lane.
  unsigned fit_first_attempt(Size unit, Size run) {
    if (!refit.calendar) return draw_and_fit(unit, first_attempt(run));
    Lanes* grams = refit.pooled ? &pooled_grams[run * parts * gram_size(bucket.terms)] : nullptr;
    multiply_counts(unit, &common_counts[run * counts.size()], grams);
    return solve_systems(unit);
  }

  unsigned draw_and_fit(Size unit, const Stream& stream) {
    draw_rows(unit, stream);
    if (summed) {
      add_rows(unit);
    } else {
      count_parts(unit, counts.data());
      multiply_counts(unit, counts.data(), nullptr);
    }
    return solve_systems(unit);
  }

  // The systems of the resample's parts, from the drawn `rows`.
  void add_rows(Size unit) {
    const Size size = system_size(bucket.terms);
    for (Size part = 0; part < parts; part++) {
      const Size first = start_of(unit, part), positions = start_of(unit, part + 1) - first;
      Lanes* system = &systems[(fits - parts + part) * size];
      drawn_sums(table.data(), vectors_for(size - intercept), rows_of(unit), &rows[first],
                 positions, system + intercept);
      if (intercept) system[0] = moments[0] * positions + Lanes{};
    }
  }

  // The same from the counts `drawn`.
  // Where `grams` are given, the first unit leaves its Q'WQ there for the others.
  void multiply_counts(Size unit, const std::int32_t* drawn, Lanes* grams) {
    const Size length = rows_of(unit), gram = gram_size(bucket.terms), size = gram + bucket.terms;
    for (Size part = 0; part < parts; part++) {
      find_weights(unit, drawn + part * drawn_width * LANES);
      Lanes* system = &systems[(fits - parts + part) * size];
      const Size known = grams && any_fitted ? gram : 0;
      product(&moments[known * length], size - known, length, weights.data(), system + known);
      if (known) {
        std::copy_n(grams + part * gram, gram, system);
      } else if (grams) {
        std::copy_n(system, gram, grams + part * gram);
      }
    }
  }

  unsigned solve_systems(Size unit) {
    const Size gram = gram_size(bucket.terms), size = gram + bucket.terms;
    for (Size p = 0; refit.halves && p < size; p++) {
      systems[p] = systems[size + p] + systems[2 * size + p];
    }
    unsigned singular = 0;
    for (Size fit = 0; fit < fits; fit++) {
      singular |= solve(&systems[fit * size], bucket.terms, ratios.data());
      move_estimate(unit, &systems[fit * size + gram], &fitted[fit * bucket.outputs]);
    }
    return singular;
  }

  // The replicates (M,), from the solution (K,) on the kernel's scale.
  void move_estimate(Size unit, const Lanes* solution, Lanes* replicates) const {
    const Size terms = bucket.terms, own = unit * bucket.outputs;
    const double* r_inverse = bucket.r_inverse + (bucket.shared ? 0 : own * terms);
    for (Size m = 0; m < bucket.outputs; m++) {
      Lanes deviation{};
      for (Size j = 0; j < terms; j++)
        deviation = deviation + r_inverse[m * terms + j] * solution[j];
      replicates[m] = bucket.estimate[own + m] + bucket.scale[own + m] * deviation;
    }
  }

  void find_moments(Size unit) {
    const Size terms = bucket.terms, width = bucket.width, length = rows_of(unit);
    const double* basis = bucket.basis + (bucket.shared ? 0 : unit * terms * width);
    if (!bucket.shared || !any_fitted) gram_moments(basis, terms, width, length, moments.data());
    double* scores = &moments[gram_size(terms) * length];
    score_moments(basis, bucket.y + unit * width, terms, width, length, scores);
    if (!summed) return;
    const double* first = moments.data();
    intercept = std::all_of(first, first + length, [=](double own) { return own == *first; });
    tabulate(first + intercept * length, system_size(terms) - intercept, length, table.data());
  }

  void find_weights(Size unit, const std::int32_t* drawn) {
    const Size length = rows_of(unit);
    Lanes* const own = weights.data();
    if (refit.calendar && bucket.periods) {
      const std::int32_t* periods = bucket.periods + unit * bucket.width;
      for (Size t = 0; t < length; t++) own[t] = as_weights(drawn + Size{periods[t]} * LANES);
    } else {
      for (Size t = 0; t < length; t++) own[t] = as_weights(drawn + t * LANES);
    }
  }

  void draw_rows(Size unit, const Stream& stream) {
    const std::uint32_t own = refit.calendar ? 0 : bucket.place[unit];
    period_indices(stream, own, start_of(unit, parts), drawn_width, rows.data());
  }

  // Counts the drawn `rows` into `out` (parts, drawn_width, LANES).
  void count_parts(Size unit, std::int32_t* out) {
    for (Size part = 0; part < parts; part++, out += drawn_width * LANES) {
      const Size first = start_of(unit, part);
      count_rows(&rows[first], start_of(unit, part + 1) - first, out, drawn_width);
    }
  }

  // The position in a resample at which a part starts, or the last one ends.
  Size start_of(Size unit, Size part) const {
    const Size length = refit.calendar ? refit.calendar : bucket.length[unit];
    return part == parts ? length : part * (length / 2);
  }

  // Lanes past the last draw repeat it.
  Stream first_attempt(Size run) const {
    return stream_of(0, [&](int lane) { return std::min(run * LANES + lane, refit.size - 1); });
  }

  template <class DrawOf>
  Stream stream_of(std::uint32_t attempt, DrawOf draw_of) const {
    Stream stream{refit.key, {}, attempt, refit.block_length};
    UNROLL for (int lane = 0; lane < LANES; lane++) {
      stream.draws[lane / WIDTH][lane % WIDTH] = refit.draws[draw_of(lane)];
    }
    return stream;
  }

  void keep_estimate(Size unit, Size slot, Size draw) {
    for (Size m = 0; m < outputs(); m++) {
      replicate(slot, m, draw) = bucket.estimate[unit * bucket.outputs + m % bucket.outputs];
    }
  }

  void store_staged(Size start, Size size) {
    const std::int32_t* place = bucket.place + start;
    bool side_by_side = size == STAGED;
    for (Size slot = 0; slot < size; slot++) side_by_side &= place[slot] == place[0] + slot;
    const Size ahead = std::min<Size>(place[0] + 2 * STAGED, refit.units - 1);
    for (Size first = 0; first < refit.size; first += WIDTH) {
      const Size draws = std::min<Size>(WIDTH, refit.size - first), step = outputs() * refit.units;
      for (Size m = 0; m < outputs(); m++) {
        double* const row = refit.values + first * step + m * refit.units;
        const double* own = &replicate(0, m, first);
        for (Size b = 0; b < draws; b++) __builtin_prefetch(row + b * step + ahead, 1);
        if (side_by_side && draws == WIDTH) {
          for (Size slot = 0; slot < STAGED; slot += WIDTH) {
            Doubles block[WIDTH];
            UNROLL for (int i = 0; i < WIDTH; i++) block[i] = load(own + (slot + i) * LANES);
            transpose(block);
            UNROLL for (int b = 0; b < WIDTH; b++) store(row + b * step + place[slot], block[b]);
          }
          continue;
        }
        for (Size b = 0; b < draws; b++) {
          for (Size i = 0; i < size; i++) row[b * step + place[i]] = own[i * LANES + b];
        }
      }
    }
  }

  double& replicate(Size slot, Size m, Size draw) {
    const Size lanes = (draw / LANES * outputs() + m) * STAGED + slot;
    return reinterpret_cast<double*>(staged.data())[lanes * LANES + draw % LANES];
  }

  Size outputs() const { return fits * bucket.outputs; }
  Size rows_of(Size unit) const { return bucket.shared ? bucket.width : bucket.length[unit]; }
};

// Refits the units `first` to `last` - 1. `singular` gets the redrawn and the failed resamples.
EXPORT int refit_units(const UnitBucket* bucket, const Refit* refit, Size first, Size last,
                       Size* singular) {
  return guarded([&] {
    Refitter refitter(*bucket, *refit);
    refitter.refit_units(first, last);
    singular[0] = refitter.redrawn;
    singular[1] = refitter.failed;
  });
}

}  // namespace jaxhq
