// What the processor and its operating system can run. Python asks the portable library.
#include "lanes.hpp"

// 2 for AVX-512, 1 for AVX2 with FMA, and otherwise 0.
EXPORT int instruction_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return wide ? 2 : 1;
#else
  return 0;
#endif
}

// The doubles in one of this library's vectors.
EXPORT int vector_width() { return jaxhq::WIDTH; }
