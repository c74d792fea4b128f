/* The inner loops of a random signal. WIDTH and TERMS are defined earlier. */
#include <math.h>
#include <stdint.h>

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef uint64_t words __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
#define AT(address) (*(vec *)(address))
#define UNROLLED _Pragma("GCC unroll 16")
#define BLOCK 512                 /* normal numbers that are made at once */
#define FARTHEST (0.5 - 1.39e-11) /* 1/2 - exp(-25), where the tail's function ends */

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
  UNROLLED for (int i = 2; i < 8; i++) sum = sum * x + c[i];
  return sum;
}

/* Convert integers below 2^52 by way of their bits, as not every CPU has an instruction for it. */
static inline vec to_real(words n) { return (vec)(n | 0x4330000000000000) - 0x1p52; }

/* With x = 2^e m and m within a factor sqrt(2) of 1, log m = 2 artanh((m - 1) / (m + 1)). */
static inline vec logarithm(vec x) {
  const words exponent = (words)(x * 1.4142135623730951) >> 52;
  const vec m = (vec)((words)x - ((exponent - 1023) << 52));
  const vec s = (m - 1) / (m + 1), z = s * s;
  vec sum = z * (2. / 19) + 2. / 17;
  UNROLLED for (int n = 15; n > 0; n -= 2) sum = sum * z + 2. / n;
  return (to_real(exponent) - 1023) * 0.6931471805599453 + s * sum;
}

/* The quantile of 1/2 + q, for |q| up to 0.425. */
static inline vec central(vec q) {
  const vec r = 0.180625 - q * q;
  return q * polynomial(CENTRE_TOP, r) / polynomial(CENTRE_BOTTOM, r);
}

/* Replace `count` values q beyond that, which must be up to FARTHEST in size, by their quantiles.
   Each stage is a loop of its own, so that the CPU works on several vectors at once. */
static void tails(int count, double *q) {
  const words sign = (words){0} + 0x8000000000000000;
  double r[BLOCK + WIDTH];
  for (int i = 0; i < count; i += WIDTH)
    AT(r + i) = -logarithm(0.5 - (vec)((words)AT(q + i) & ~sign));
  for (int i = 0; i < count; i++) r[i] = sqrt(r[i]) - 1.6;
  for (int i = 0; i < count; i += WIDTH) {
    const vec size = polynomial(TAIL_TOP, AT(r + i)) / polynomial(TAIL_BOTTOM, AT(r + i));
    AT(q + i) = (vec)((words)size | ((words)AT(q + i) & sign));
  }
}

/* What `normals` of normals.py gives for one key and up to BLOCK labels. */
static int block_of_normals(uint64_t key, int count, const uint64_t *labels, double *out) {
  double q[BLOCK], outer[BLOCK + WIDTH] = {0};
  int places[BLOCK], found = 0, too_far = 0;
  for (int i = 0; i < count; i += WIDTH) {
    words bits = *(const words *)(labels + i) + key;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
    AT(q + i) = (to_real((bits ^ bits >> 31) >> 12) + 0.5) * 0x1p-52 - 0.5;
  }
  for (int i = 0; i < count; i += WIDTH) AT(out + i) = central(AT(q + i));

  /* The tails need a logarithm, but hold only 15 % of the numbers. Gather those with no branch. */
  for (int i = 0; i < count; i++) {
    places[found] = i;
    found += fabs(q[i]) > 0.425;
  }
  for (int k = 0; k < found; k++) {
    outer[k] = q[places[k]];
    too_far |= fabs(outer[k]) > FARTHEST;
  }
  tails(found, outer);
  for (int k = 0; k < found; k++) out[places[k]] = outer[k];
  return too_far;
}

/* Set out[key][label] to a normal number. `count` is a multiple of WIDTH. Returns 1 if a number
   lies too far out for the two rational functions, which one in 4e10 does. */
int normals(int64_t lanes, const uint64_t *keys, int64_t count, const uint64_t *labels,
            double *out) {
  int too_far = 0;
  for (int64_t lane = 0; lane < lanes; lane++)
    for (int64_t i = 0; i < count; i += BLOCK) {
      const int size = count - i < BLOCK ? count - i : BLOCK;
      too_far |= block_of_normals(keys[lane], size, labels + i, out + lane * count + i);
    }
  return too_far;
}

/* A compiler would fuse this in some loops and not in others, and a lane's last bit would depend on
   its batch. */
static inline vec add_product(vec sum, double weight, vec values) {
#ifdef __FP_FAST_FMA
  for (int k = 0; k < WIDTH; k++) sum[k] = __builtin_fma(weight, values[k], sum[k]);
  return sum;
#else
  return sum + weight * values;
#endif
}

/* One time of `combine`, for some vectors of lanes, whose sums do not wait for each other. */
static inline void combine_vectors(int vectors, int64_t channels, const int64_t *first,
                                   const double *weights, int64_t lanes, const double *rows,
                                   double *out) {
  vec sums[32 / WIDTH] = {{0}};
  for (int64_t c = 0; c < channels; c++, weights += TERMS) {
    const double *row = rows + first[c] * lanes;
    for (int j = 0; j < TERMS; j++, row += lanes)
      UNROLLED for (int k = 0; k < vectors; k++) sums[k] = add_product(sums[k], weights[j], AT(row + k * WIDTH));
  }
  UNROLLED for (int k = 0; k < vectors; k++) AT(out + k * WIDTH) = sums[k];
}

/* Set out[t] to the sum over c and j of weights[t][c][j] rows[first[t][c] + j]. `lanes`, the length
   of a row, is a multiple of 8, and the rows of `out` are `stride` apart. */
void combine(int64_t times, int64_t channels, const int64_t *first, const double *weights,
             int64_t lanes, const double *rows, int64_t stride, double *out) {
  for (int64_t t = 0; t < times; t++, first += channels, weights += channels * TERMS) {
    int64_t lane = 0;
    for (; lane + 32 <= lanes; lane += 32)
      combine_vectors(32 / WIDTH, channels, first, weights, lanes, rows + lane, out + lane);
    for (; lane < lanes; lane += 8)
      combine_vectors(8 / WIDTH, channels, first, weights, lanes, rows + lane, out + lane);
    out += stride;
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
