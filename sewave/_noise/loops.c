/* The inner loops of a random signal. WIDTH is defined earlier. */
#include <math.h>
#include <stdint.h>

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8)));
typedef uint64_t words __attribute__((vector_size(8 * WIDTH), aligned(8)));

/* The normal quantile as two rational functions, highest power first. The figures are those of
   Wichura, "Algorithm AS 241", Applied Statistics 37 (1988), and hold to 1e-16. */
static const double CENTRE_TOP[8] = {
    2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
    13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665};
static const double CENTRE_BOTTOM[8] = {
    5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
    5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0};
static const double TAIL_TOP[8] = {
    0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
    3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835};
static const double TAIL_BOTTOM[8] = {
    1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
    0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0};

static inline vec polynomial(const double *c, vec x) {
  vec sum = c[0] * x + c[1];
  for (int i = 2; i < 8; i++) sum = sum * x + c[i];
  return sum;
}

static inline vec pick(words mask, vec yes, vec no) {
  return (vec)((mask & (words)yes) | (~mask & (words)no));
}

/* Convert integers below 2^52 by way of their bits, as not every CPU has an instruction for it. */
static inline vec to_real(words n) { return (vec)(n | 0x4330000000000000) - 0x1p52; }

/* With x = 2^e m and m within a factor sqrt(2) of 1, log m = 2 artanh((m - 1) / (m + 1)). */
static inline vec logarithm(vec x) {
  const words exponent = (words)(x * 1.4142135623730951) >> 52;
  const vec m = (vec)((words)x - ((exponent - 1023) << 52));
  const vec s = (m - 1) / (m + 1), z = s * s;
  vec sum = z * (2. / 19) + 2. / 17;
  for (int n = 15; n > 0; n -= 2) sum = sum * z + 2. / n;
  return (to_real(exponent) - 1023) * 0.6931471805599453 + s * sum;
}

/* What `normals` of normals.py gives, as out[key][label]. `count` is a multiple of WIDTH.
   Returns 1 if a number lies too far out for the two functions, which one in 4e10 does. */
int normals(int64_t lanes, const uint64_t *keys, int64_t count, const uint64_t *labels,
            double *out) {
  words beyond = {0};
  for (int64_t lane = 0; lane < lanes; lane++)
    for (int64_t i = 0; i < count; i += WIDTH) {
      words bits = *(const words *)(labels + i) + keys[lane];
      bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
      bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
      const vec q = (to_real((bits ^ bits >> 31) >> 12) + 0.5) * 0x1p-52 - 0.5;
      const words sign = (words)q & 0x8000000000000000;
      const vec size = (vec)((words)q ^ sign);

      /* Both functions are computed for all, which is faster than a branch. */
      vec r = -logarithm(0.5 - size);
      for (int k = 0; k < WIDTH; k++) r[k] = sqrt(r[k]);
      beyond |= (words)(r > 5);
      const words central = (words)(size <= 0.425);
      const vec c = 0.180625 - q * q, t = r - 1.6;
      const vec top = pick(central, size * polynomial(CENTRE_TOP, c), polynomial(TAIL_TOP, t));
      const vec bottom = pick(central, polynomial(CENTRE_BOTTOM, c), polynomial(TAIL_BOTTOM, t));
      *(vec *)(out + lane * count + i) = (vec)((words)(top / bottom) | sign);
    }
  for (int k = 0; k < WIDTH; k++)
    if (beyond[k]) return 1;
  return 0;
}

/* out[t] += the sum over j of weights[t][j] rows[first[t] + j]. `lanes`, the length of a row, is a
   multiple of WIDTH, and `terms` is even. */
void add_rows(int64_t times, const int64_t *first, int64_t terms, const double *weights,
              int64_t lanes, const double *rows, double *out) {
  for (int64_t t = 0; t < times; t++)
    for (int64_t lane = 0; lane < lanes; lane += WIDTH) {
      const double *w = weights + t * terms, *row = rows + first[t] * lanes + lane;
      vec even = {0}, odd = {0}; /* two sums, so that neither waits for the other */
      for (int64_t j = 0; j < terms; j += 2) {
        even += w[j] * *(const vec *)(row + j * lanes);
        odd += w[j + 1] * *(const vec *)(row + (j + 1) * lanes);
      }
      *(vec *)(out + t * lanes + lane) += even + odd;
    }
}

/* The `knots` whole terms of a convolution of complex rows with a filter. `real` and `imaginary`
   give those parts of a term from `width` numbers of the row, a multiple of 2 WIDTH. */
void convolve(int64_t lanes, int64_t stride, const double *rows, int64_t width, const double *real,
              const double *imaginary, int64_t knots, double *out) {
  for (int64_t lane = 0; lane < lanes; lane++)
    for (int64_t knot = 0; knot < knots; knot++, out += 2) {
      const double *row = rows + lane * stride + 2 * knot;
      vec sums[2][2] = {{{0}}};
      for (int64_t i = 0; i < width; i += 2 * WIDTH)
        for (int half = 0; half < 2; half++) {
          const int64_t j = i + half * WIDTH;
          sums[0][half] += *(const vec *)(row + j) * *(const vec *)(real + j);
          sums[1][half] += *(const vec *)(row + j) * *(const vec *)(imaginary + j);
        }
      for (int part = 0; part < 2; part++) {
        const vec sum = sums[part][0] + sums[part][1];
        out[part] = 0;
        for (int k = 0; k < WIDTH; k++) out[part] += sum[k];
      }
    }
}
