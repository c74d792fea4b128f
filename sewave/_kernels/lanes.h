/* A vec holds WIDTH values, most often one for each of as many samples. */
#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") FOR(i, n)

#if WIDTH == 1 /* GCC would keep a vector of one in memory */
typedef double vec;
#else
typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8)));
#endif

INLINE vec splat(double a) { return a - (vec){0}; }
