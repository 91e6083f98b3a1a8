// Vector types. This is the only file that knows which instructions it is compiled for.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <vector>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

// Marks a function that Python calls.
#define EXPORT extern "C" __attribute__((visibility("default")))
// Unrolls a short loop, so that the arrays that it indexes can stay in registers.
#define UNROLL _Pragma("GCC unroll 16")

namespace jaxhq {

using Size = std::int64_t;

#if defined(JAXHQ_WIDTH)  // to test one processor's width on another
constexpr int WIDTH = JAXHQ_WIDTH;
#elif defined(__AVX512F__)
constexpr int WIDTH = 8;
#elif defined(__AVX2__)
constexpr int WIDTH = 4;
#else
constexpr int WIDTH = 2;
#endif

// One register each, of WIDTH numbers.
using Doubles = double __attribute__((vector_size(8 * WIDTH)));
using Words = std::uint64_t __attribute__((vector_size(8 * WIDTH)));

// The products of the low 32 bits of each word.
inline Words low_product(Words a, Words b) {
#if defined(__AVX512F__)
  return (Words)_mm512_maskz_mul_epu32(0xFF, (__m512i)a, (__m512i)b);
#elif defined(__AVX2__)
  return (Words)_mm256_mul_epu32((__m256i)a, (__m256i)b);
#else
  return (a & 0xFFFFFFFFu) * (b & 0xFFFFFFFFu);
#endif
}

inline Doubles all(double value) { return value - Doubles{}; }
inline Doubles larger(Doubles a, Doubles b) { return a > b ? a : b; }
inline Doubles smaller(Doubles a, Doubles b) { return a < b ? a : b; }

inline Doubles root(Doubles vector) {
#if defined(__AVX512F__)
  return _mm512_maskz_sqrt_pd(0xFF, vector);
#elif defined(__AVX2__)
  return _mm256_sqrt_pd(vector);
#else
  for (int lane = 0; lane < WIDTH; lane++) vector[lane] = __builtin_sqrt(vector[lane]);
  return vector;
#endif
}

inline Doubles load(const double* numbers) {
  Doubles vector;
  std::memcpy(&vector, numbers, sizeof vector);
  return vector;
}

inline double sum(Doubles vector) {
  double total = 0;
  for (int lane = 0; lane < WIDTH; lane++) total += vector[lane];
  return total;
}

inline double largest(Doubles vector) {
  double most = vector[0];
  for (int lane = 1; lane < WIDTH; lane++) most = vector[lane] > most ? vector[lane] : most;
  return most;
}

// Refits work on LANES draws at once: two registers, which hide each other's latency.
constexpr int LANES = 2 * WIDTH;

// A number for each of those draws.
struct Lanes {
  Doubles low, high;

  double operator[](int lane) const { return lane < WIDTH ? low[lane] : high[lane - WIDTH]; }
};

inline Lanes operator+(Lanes a, Lanes b) { return {a.low + b.low, a.high + b.high}; }
inline Lanes operator-(Lanes a, Lanes b) { return {a.low - b.low, a.high - b.high}; }
inline Lanes operator*(Lanes a, Lanes b) { return {a.low * b.low, a.high * b.high}; }
inline Lanes operator+(double a, Lanes b) { return {a + b.low, a + b.high}; }
inline Lanes operator*(double a, Lanes b) { return {a * b.low, a * b.high}; }
inline Lanes operator/(double a, Lanes b) { return {a / b.low, a / b.high}; }
inline Lanes smaller(Lanes a, Lanes b) { return {smaller(a.low, b.low), smaller(a.high, b.high)}; }

// Runs `work`, and returns 1 if memory ran out, since no exception may reach Python.
template <class Work>
int guarded(Work work) {
  try {
    work();
    return 0;
  } catch (const std::bad_alloc&) {
    return 1;
  }
}

}  // namespace jaxhq
