/* A vec holds WIDTH values, most often one for each of as many samples. */
#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") FOR(i, n)

#if SINGLE
typedef float real;
#else
typedef double real;
#endif

#if WIDTH == 1 /* GCC would keep a vector of one in memory */
typedef real vec;
#else
typedef real vec __attribute__((vector_size(sizeof(real) * WIDTH), aligned(sizeof(real))));
#endif

INLINE vec splat(real a) { return a - (vec){0}; }

/* Ahead of a wave, floats fall below their normal range, where x86 is a hundred times slower. So
   a routine on floats takes those as zero, and puts the mode back when it leaves. */
#if SINGLE && defined(__SSE__)
INLINE void restore(const unsigned *mode) { __builtin_ia32_ldmxcsr(*mode); }
#define FLUSH_TINY_VALUES \
  const unsigned mode __attribute__((cleanup(restore))) = __builtin_ia32_stmxcsr(); \
  __builtin_ia32_ldmxcsr(mode | 0x8040)
#else
#define FLUSH_TINY_VALUES
#endif
