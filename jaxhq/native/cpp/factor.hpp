// U' diag(d) U of one small symmetric matrix, as `_factor` in kernels/interior_point.py.
#pragma once

#include "lanes.hpp"

namespace jaxhq {

class Factor {
 public:
  // `gram` (K, K) holds the upper triangle, spread over lanes. A direction is left out unless its
  // pivot is above `least` plus `share` of its diagonal entry.
  Factor(const std::vector<Doubles>& gram, Size terms, double least, double share)
      : terms(terms), upper(terms * terms), over(terms) {
    for (Size i = 0; i < terms * terms; i++) upper[i] = sum(gram[i]);
    for (Size j = 0; j < terms; j++) {
      double* row = &upper[j * terms];
      over[j] = row[j] > least + share * sum(gram[j * terms + j]) ? 1 / row[j] : 0;
      for (Size i = j + 1; i < terms; i++) {
        for (Size k = i; k < terms; k++) upper[i * terms + k] -= row[i] * row[k] * over[j];
      }
      for (Size i = j + 1; i < terms; i++) row[i] *= over[j];
    }
  }

  bool full_rank() const {
    for (double inverse : over) {
      if (!(inverse > 0)) return false;
    }
    return true;
  }

  std::vector<double> substitute(std::vector<double> right) const {
    for (Size j = 0; j < terms; j++) {
      for (Size i = j + 1; i < terms; i++) right[i] -= upper[j * terms + i] * right[j];
    }
    for (Size j = terms - 1; j >= 0; j--) {
      right[j] *= over[j];
      for (Size i = j + 1; i < terms; i++) right[j] -= upper[j * terms + i] * right[i];
    }
    return right;
  }

 private:
  Size terms;
  std::vector<double> upper;  // (K, K), above its unit diagonal
  std::vector<double> over;   // 1 / d, or 0
};

}  // namespace jaxhq
