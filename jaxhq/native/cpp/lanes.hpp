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
// And one of twice as many, half as long.
using HalfWords = std::uint32_t __attribute__((vector_size(8 * WIDTH)));

// AVX-512 has 32 vector registers, and others are taken to have 16.
constexpr int REGISTERS = WIDTH == 8 ? 32 : 16;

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

// The high 32 bits of each word of `a`, and then of `b`.
inline HalfWords high_halves(Words a, Words b) {
#if defined(__AVX512F__)
  const HalfWords odd = {1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31};
  return (HalfWords)_mm512_permutex2var_epi32((__m512i)a, (__m512i)odd, (__m512i)b);
#elif defined(__AVX2__)
  const __m256 mixed = _mm256_shuffle_ps((__m256)a, (__m256)b, 0xDD);
  return (HalfWords)_mm256_permute4x64_pd((__m256d)mixed, 0xD8);
#else
  HalfWords halves{};
  UNROLL for (int lane = 0; lane < WIDTH; lane++) {
    halves[lane] = a[lane] >> 32;
    halves[WIDTH + lane] = b[lane] >> 32;
  }
  return halves;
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

inline void store(double* numbers, Doubles vector) { std::memcpy(numbers, &vector, sizeof vector); }

// Lane j of vector i changes places with lane i of vector j.
inline void transpose(Doubles (&block)[WIDTH]) {
#if defined(__AVX512F__)
  Doubles pairs[8], fours[8];
  UNROLL for (int i = 0; i < 8; i += 2) {
    pairs[i] = _mm512_maskz_unpacklo_pd(0xFF, block[i], block[i + 1]);
    pairs[i + 1] = _mm512_maskz_unpackhi_pd(0xFF, block[i], block[i + 1]);
  }
  UNROLL for (int i : {0, 1, 4, 5}) {
    fours[i] = _mm512_maskz_shuffle_f64x2(0xFF, pairs[i], pairs[i + 2], 0x88);
    fours[i + 2] = _mm512_maskz_shuffle_f64x2(0xFF, pairs[i], pairs[i + 2], 0xDD);
  }
  UNROLL for (int i = 0; i < 4; i++) {
    block[i] = _mm512_maskz_shuffle_f64x2(0xFF, fours[i], fours[i + 4], 0x88);
    block[i + 4] = _mm512_maskz_shuffle_f64x2(0xFF, fours[i], fours[i + 4], 0xDD);
  }
#elif defined(__AVX2__)
  Doubles pairs[4];
  UNROLL for (int i = 0; i < 4; i += 2) {
    pairs[i] = _mm256_unpacklo_pd(block[i], block[i + 1]);
    pairs[i + 1] = _mm256_unpackhi_pd(block[i], block[i + 1]);
  }
  UNROLL for (int i = 0; i < 2; i++) {
    block[i] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x20);
    block[i + 2] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x31);
  }
#else
  UNROLL for (int i = 0; i < WIDTH; i++) {
    UNROLL for (int j = 0; j < i; j++) {
      const double below = block[i][j];
      block[i][j] = block[j][i];
      block[j][i] = below;
    }
  }
#endif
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
