/* The two parts of a random field at scattered points. DIM, WIDTH and GROUP are defined earlier.
   `x` has shape (DIM, count), in lattice units, and count is a multiple of GROUP * WIDTH. */
#include <math.h>
#include <stdint.h>

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8)));

/* Set `out` to the cubic B-spline with these coefficients. corner[p] is the first that p needs. */
void spline(int64_t count, const double *x, const int64_t *corner, const int64_t *stride,
            const double *coefficients, double *out) {
  for (int64_t p = 0; p < count; p++) {
    double w[3][4] = {{1}, {1}, {1}};
    for (int d = 0; d < DIM; d++) {
      const double t = x[d * count + p] - floor(x[d * count + p]), s = 1 - t;
      double *weights = w[3 - DIM + d];
      weights[0] = s * s * s * (1. / 6);
      weights[1] = 2. / 3 - t * t * (1 - t / 2);
      weights[2] = 2. / 3 - s * s * (1 - s / 2);
      weights[3] = t * t * t * (1. / 6);
    }
    double sum = 0;
    for (int i = 0; i < (DIM > 2 ? 4 : 1); i++)
      for (int j = 0; j < (DIM > 1 ? 4 : 1); j++) {
        const double *c = coefficients + corner[p] + i * stride[0] + j * stride[1];
        const double row = w[2][0] * c[0] + w[2][1] * c[1] + w[2][2] * c[2] + w[2][3] * c[3];
        sum += w[0][i] * w[1][j] * row;
      }
    out[p] = sum;
  }
}

/* cos(2 pi turns) to 1e-7, as 1 - 2 sin^2 with Taylor's series, so that it is continuous.
   The last term is adjusted to make the sine 1 at pi / 2. */
static inline vec cosine(vec turns) {
  const double to_integer = 0x1.8p52;
  const vec r = (turns - ((turns + to_integer) - to_integer)) * 3.141592653589793, z = r * r;
  const vec tail = 1. / 120 + z * (-1. / 5040 + z * (1. / 362880 - z * (1. / 40528000)));
  const vec sine = r * (1 + z * (-1. / 6 + z * tail));
  return 1 - 2 * sine * sine;
}

/* Add plane waves. A row of `table` is the amplitude, the phase and the wave vector, in turns. */
void add_waves(int64_t count, const double *x, int64_t waves, const double *table, double *out) {
  for (int64_t start = 0; start < count; start += GROUP * WIDTH)
    for (int64_t k = 0; k < waves; k++) {
      double wave[2 + DIM];
      for (int i = 0; i < 2 + DIM; i++) wave[i] = table[k * (2 + DIM) + i];
      for (int64_t p = start; p < start + GROUP * WIDTH; p += WIDTH) {
        vec turns = wave[1] + wave[2] * *(const vec *)(x + p);
        for (int d = 1; d < DIM; d++) turns += wave[2 + d] * *(const vec *)(x + d * count + p);
        *(vec *)(out + p) += wave[0] * cosine(turns);
      }
    }
}
