// Weighted quantile regression with group effects: the steps of kernels/interior_point.py, which
// explains the method. Here a step reads each block three times, and stays in cache meanwhile.
#include <atomic>
#include <cmath>
#include <thread>

#include "blocks.hpp"
#include "factor.hpp"

namespace jaxhq {

constexpr double BOUNDARY = 0.9995;  // the share of the way to the boundary that a step may go
constexpr Size STRETCH = 1 << 14;    // rows that a thread takes at a time

// One row's variables, or a change in them. The residual is `over` - `under`.
struct Point {
  Doubles share, rest, under, over;
};

// How far a step may go.
struct StepLengths {
  double primal, dual;
};

// The largest shares of the way to the boundary that a whole step would go.
struct Limits {
  Doubles primal = all(BOUNDARY), dual = all(BOUNDARY);

  StepLengths lengths() const { return {BOUNDARY / largest(primal), BOUNDARY / largest(dual)}; }
};

inline Size longest(const std::vector<Block>& blocks) {
  Size rows = 0;
  for (const Block& block : blocks) rows = std::max(rows, block.rows);
  return rows;
}

inline double weight_of(const Block& block) {
  Doubles total{};
  for (Size t = 0; t < block.rows; t++) total += block.column(WEIGHT)[t];
  return sum(total);
}

// What the passes add up over the rows.
struct Sums {
  explicit Sums(Size terms) : gram(terms * terms), right(terms), right_a_barrier(terms) {}

  double total = 0, gap = 0, loss = 0;
  std::vector<Doubles> gram;
  // The normal equations' right-hand side is linear in the barrier, so both parts are summed
  // before the barrier is known. That saves a pass.
  std::vector<Doubles> right, right_a_barrier;
  Limits limits;
  // The gap after the predictor's step is bilinear in its two lengths.
  double by_primal = 0, by_dual = 0, by_both = 0;

  void add(const Sums& more) {
    total += more.total, gap += more.gap, loss += more.loss;
    by_primal += more.by_primal, by_dual += more.by_dual, by_both += more.by_both;
    for (std::size_t p = 0; p < gram.size(); p++) gram[p] += more.gram[p];
    for (std::size_t k = 0; k < right.size(); k++) {
      right[k] += more.right[k];
      right_a_barrier[k] += more.right_a_barrier[k];
    }
    limits = {larger(limits.primal, more.limits.primal), larger(limits.dual, more.limits.dual)};
  }

  std::vector<double> right_side(double barrier) const {
    std::vector<double> side(right.size());
    for (std::size_t k = 0; k < side.size(); k++) {
      side[k] = sum(right[k] + barrier * right_a_barrier[k]);
    }
    return side;
  }
};

// Some blocks, which one thread passes over, and their own sums.
class Stretch : public Sums {
 public:
  std::vector<Block> blocks;

  Stretch(std::vector<Block> own, Size terms, double tau, bool effects)
      : Sums(terms),
        blocks(std::move(own)),
        terms(terms),
        tau(tau),
        effects(effects),
        first(longest(blocks)),
        second(first.size()),
        third(first.size()) {}

  void start() {
    for (const Block& block : blocks) start(block);
    advance({0, 0});
  }

  // First pass: take the step that was found, and set up the next one's least squares.
  void advance(StepLengths lengths) {
    std::fill(gram.begin(), gram.end(), Doubles{});
    std::fill(right.begin(), right.end(), Doubles{});
    Doubles *weights = first.data(), *scores = second.data();
    Doubles gaps{}, losses{};
    const double level = tau;
    for (Block& stored : blocks) {
      const Block block = stored;
      Doubles score{};
      for (Size t = 0; t < block.rows; t++) {
        block.prefetch_next(terms, t);
        const Doubles weight = block.column(WEIGHT)[t], move = block.column(MOVE)[t];
        const Doubles share = block.column(SHARE)[t] += lengths.primal * move;
        const Doubles rest = block.column(REST)[t] -= lengths.primal * move;
        const Doubles under = block.column(UNDER)[t] += lengths.dual * block.column(MOVE_UNDER)[t];
        const Doubles over = block.column(OVER)[t] += lengths.dual * block.column(MOVE_OVER)[t];
        gaps += weight * (share * under + rest * over);
        // Capped, so that an outlier cannot loosen the tolerance.
        losses += weight * smaller(level * over + (1 - level) * under, all(1));
        const Doubles stiffness = block.column(STIFFNESS)[t] = 1 / (under * rest + over * share);
        const Doubles give = stiffness * share * rest;
        weights[t] = weight * give;
        score += scores[t] = weight * (give * (over - under) + share - (1 - level));
      }
      stored.effect += lengths.dual * stored.rise;
      stored.score = score;
      if (effects) centre(stored, terms, weights);
      add_gram(block, terms, weights, third.data(), gram.data());
      for (Size k = 0; k < terms; k++) right[k] += dot(block.x(k), scores, block.rows);
    }
    gap = sum(gaps);
    loss = sum(losses);
  }

  // Second pass: the predictor, which aims at a gap of zero.
  void predict(const std::vector<double>& more) {
    std::fill(right_a_barrier.begin(), right_a_barrier.end(), Doubles{});
    Doubles *fitted = first.data(), *scores = second.data(), *a_barrier = third.data();
    Limits limits;
    Doubles by_primal{}, by_dual{}, by_both{};
    for (Block& stored : blocks) {
      const Block block = stored;
      fit(block, more, effects ? block.score / block.mass : Doubles{}, fitted);
      Doubles score{}, score_a_barrier{};
      for (Size t = 0; t < block.rows; t++) {
        block.prefetch_next(terms, t);
        const Point p = point(block, t);
        const Doubles weight = block.column(WEIGHT)[t], stiffness = block.column(STIFFNESS)[t];
        // A row without weight stays where it is, and so limits no step.
        const Doubles moving = weight > 0 ? all(1) : Doubles{};
        const Doubles rate = moving * stiffness * (p.over - p.under - fitted[t]);
        const Doubles move = rate * p.share * p.rest;
        const Doubles under_falls = moving + rate * p.rest, over_falls = moving - rate * p.share;
        const Doubles under = -under_falls * p.under, over = -over_falls * p.over;
        limits.primal = larger(limits.primal, larger(-rate * p.rest, rate * p.share));
        limits.dual = larger(limits.dual, larger(under_falls, over_falls));
        by_primal += weight * move * (p.under - p.over);
        by_dual += weight * (p.share * under + p.rest * over);
        by_both += weight * move * (under - over);

        // What the corrector must make up for.
        const Doubles low = block.column(MOVE_UNDER)[t] = -move * under;
        const Doubles high = block.column(MOVE_OVER)[t] = move * over;
        score += scores[t] = weight * stiffness * (low * p.rest - high * p.share);
        score_a_barrier += a_barrier[t] = weight * stiffness * (p.rest - p.share);
      }
      stored.score += score;
      stored.score_a_barrier = score_a_barrier;
      for (Size k = 0; k < terms; k++) {
        right[k] += dot(block.x(k), scores, block.rows);
        right_a_barrier[k] += dot(block.x(k), a_barrier, block.rows);
      }
    }
    this->limits = limits;
    this->by_primal = sum(by_primal), this->by_dual = sum(by_dual), this->by_both = sum(by_both);
  }

  // Third pass: the corrector, towards share * under = low and rest * over = high.
  void correct(const std::vector<double>& more, double barrier) {
    Doubles* fitted = first.data();
    Limits limits;
    for (Block& stored : blocks) {
      const Block block = stored;
      const Doubles score = block.score + barrier * block.score_a_barrier;
      Doubles rise = effects ? score / block.mass : Doubles{};
      fit(block, more, rise, fitted);
      for (Size k = 0; k < terms; k++) rise -= block.means(terms)[k] * more[k];
      stored.rise = rise;
      for (Size t = 0; t < block.rows; t++) {
        block.prefetch_next(terms, t);
        const Point p = point(block, t);
        const Doubles moving = block.column(WEIGHT)[t] > 0 ? all(1) : Doubles{};
        const Doubles low = barrier + block.column(MOVE_UNDER)[t];
        const Doubles high = barrier + block.column(MOVE_OVER)[t];
        const Doubles both = p.share * p.rest;
        const Doubles side = both * (p.over - p.under - fitted[t]) + low * p.rest - high * p.share;
        const Doubles move = moving * block.column(STIFFNESS)[t] * side;
        // One division serves for two.
        const Doubles per_both = 1 / both, per_share = per_both * p.rest;
        const Doubles per_rest = per_both * p.share, per_slacks = 1 / (p.under * p.over);
        const Doubles under = moving * ((low - p.under * move) * per_share - p.under);
        const Doubles over = moving * ((high + p.over * move) * per_rest - p.over);
        limits.primal = larger(limits.primal, larger(-move * per_share, move * per_rest));
        limits.dual = larger(limits.dual, larger(-under * p.over, -over * p.under) * per_slacks);
        block.column(MOVE)[t] = move;
        block.column(MOVE_UNDER)[t] = under;
        block.column(MOVE_OVER)[t] = over;
      }
    }
    this->limits = limits;
  }

 private:
  const Size terms;
  const double tau;
  const bool effects;
  std::vector<Doubles> first, second, third;  // scratch (T,)

  static Point point(const Block& block, Size t) {
    return {block.column(SHARE)[t], block.column(REST)[t], block.column(UNDER)[t],
            block.column(OVER)[t]};
  }

  void start(const Block& block) {
    block.load_rows(terms);
    total += weight_of(block);
    block.gather(block.part->y, first.data());
    for (Size t = 0; t < block.rows; t++) {
      block.column(SHARE)[t] = all(1 - tau);
      block.column(REST)[t] = all(tau);
      block.column(UNDER)[t] = larger(-first[t], Doubles{}) + 0.3;
      block.column(OVER)[t] = larger(first[t], Doubles{}) + 0.3;
      block.column(MOVE)[t] = block.column(MOVE_UNDER)[t] = block.column(MOVE_OVER)[t] = Doubles{};
    }
  }

  void fit(const Block& block, const std::vector<double>& more, Doubles level, Doubles* fitted) {
    std::fill_n(fitted, block.rows, level);
    for (Size k = 0; k < terms; k++) {
      const Doubles *x = block.x(k), slope = all(more[k]);
      for (Size t = 0; t < block.rows; t++) fitted[t] += slope * x[t];
    }
  }
};

class Solver {
 public:
  std::vector<double> slopes;
  std::vector<Stretch> stretches;

  // The stretches depend on the rows alone, so the number of `threads` changes no sum.
  Solver(const std::vector<Block>& blocks, Size terms, double tau, bool effects, Size threads)
      : slopes(terms), terms(terms), tau(tau), effects(effects), threads(threads) {
    // With many terms a stretch is longer, so that its sums stay small beside its rows.
    const Size stretch = std::max(STRETCH / WIDTH, 64 * terms);
    for (auto first = blocks.begin(), last = first; first != blocks.end(); first = last) {
      for (Size rows = 0; last != blocks.end() && rows < stretch; last++) rows += last->rows;
      stretches.emplace_back(std::vector<Block>(first, last), terms, tau, effects);
    }
  }

  // Returns whether it converged.
  bool solve(double tolerance, Size most_steps) {
    Sums sums = pass([](Stretch& own) { own.start(); });
    auto allowed = [&] { return tolerance * (sums.loss + 1e-6 * sums.total); };
    for (Size steps = 0; sums.gap > allowed() && steps < most_steps; steps++) {
      const Factor factor(sums.gram, terms, 0, 1e-14);
      std::vector<double> more = factor.substitute(sums.right_side(0));
      sums = pass([&](Stretch& own) { own.predict(more); });
      const double barrier = barrier_after(sums);
      more = factor.substitute(sums.right_side(barrier));
      sums = pass([&](Stretch& own) { own.correct(more, barrier); });
      const StepLengths lengths = sums.limits.lengths();
      for (Size k = 0; k < terms; k++) slopes[k] += lengths.dual * more[k];
      sums = pass([&](Stretch& own) { own.advance(lengths); });
    }
    // A small gap proves the optimum only if the dual point is still feasible.
    return sums.gap <= allowed() && stray() <= 1e-6 * sums.total;
  }

 private:
  const Size terms;
  const double tau;
  const bool effects;
  const Size threads;

  // Runs `work`, which must not throw, on each stretch.
  template <class Work>
  Sums pass(Work work) {
    Sums sums(terms);
    std::atomic<std::size_t> next{0};
    auto take = [&] {
      for (std::size_t place; (place = next++) < stretches.size();) work(stretches[place]);
    };
    std::vector<std::thread> others;
    try {
      for (Size more = std::min<Size>(threads, stretches.size() / 2) - 1; more > 0; more--) {
        others.emplace_back(take);
      }
    } catch (const std::exception&) {  // those that did start share the work
    }
    take();
    for (std::thread& other : others) other.join();
    for (const Stretch& stretch : stretches) sums.add(stretch);
    return sums;
  }

  // The corrector's, from the gap that the predictor would leave.
  static double barrier_after(const Sums& sums) {
    const auto [primal, dual] = sums.limits.lengths();
    const double left =
        sums.gap + primal * sums.by_primal + dual * sums.by_dual + primal * dual * sums.by_both;
    return std::pow(std::max(left, 0.0) / sums.gap, 3) * sums.gap / (2 * sums.total);
  }

  // How far the dual point is from its constraints.
  double stray() const {
    std::vector<Doubles> by_term(terms), excess;
    Doubles by_groups{};
    for (const Stretch& stretch : stretches) {
      for (const Block& block : stretch.blocks) {
        Doubles own{};
        excess.resize(block.rows);
        for (Size t = 0; t < block.rows; t++) {
          own += excess[t] = block.column(WEIGHT)[t] * (block.column(SHARE)[t] - (1 - tau));
        }
        by_groups += larger(own, -own);
        for (Size k = 0; k < terms; k++) {
          by_term[k] += dot(block.x(k), excess.data(), block.rows) + block.means(terms)[k] * own;
        }
      }
    }
    double distance = effects ? sum(by_groups) : 0;
    for (Doubles term : by_term) distance += std::abs(sum(term));
    return distance;
  }
};

// Minimises the weighted check loss. It fills `slopes` (K,), and the effects of groups with weight.
EXPORT int solve_quantile(const Part* parts, Size count, Size terms, double tau, Size effects,
                          double tolerance, Size most_steps, Size threads, Doubles* workspace,
                          double* slopes, bool* converged) {
  return guarded([&] {
    std::vector<Block> blocks = blocks_of(parts, count);
    for (Block& block : blocks) {
      block.cells = workspace;
      workspace = block.means(terms) + terms;
    }
    Solver solver(blocks, terms, tau, effects, threads);
    *converged = solver.solve(tolerance, most_steps);
    std::copy_n(solver.slopes.data(), terms, slopes);
    for (const Stretch& stretch : solver.stretches) {
      for (const Block& block : stretch.blocks) {
        for (int lane = 0; lane < WIDTH; lane++) {
          if (block.group[lane] >= 0) block.part->effects[block.group[lane]] = block.effect[lane];
        }
      }
    }
  });
}

// Whether the rows with weight determine the slopes.
EXPORT int identified(const Part* parts, Size count, Size terms, Size effects, bool* answer) {
  return guarded([&] {
    std::vector<Block> blocks = blocks_of(parts, count);
    std::vector<Doubles> gram(terms * terms), weighted(longest(blocks));
    std::vector<Doubles> cells((COLUMNS + terms) * weighted.size() + terms);  // of each in turn
    double total = 0;
    for (Block& block : blocks) {
      block.cells = cells.data();
      block.load_rows(terms);
      total += weight_of(block);
      if (effects) centre(block, terms, block.column(WEIGHT));
      add_gram(block, terms, block.column(WEIGHT), weighted.data(), gram.data());
    }
    *answer = Factor(gram, terms, 1e-11 * total, 0).full_rank();
  });
}

}  // namespace jaxhq
