/* Functions of vecs, for a WIDTH of 2 or more. */
typedef int64_t mask __attribute__((vector_size(8 * WIDTH)));

INLINE vec choose(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE vec v_fabs(vec a) { return (vec)((mask)a & INT64_MAX); }

/* Either operand's NaN is the result, so that a failed sample cannot pass for a good one. */
INLINE vec v_min(vec a, vec b) { return choose((mask)(a < b) | (mask)(a != a), a, b); }
INLINE vec v_max(vec a, vec b) { return choose((mask)(a > b) | (mask)(a != a), a, b); }

/* Return the bits that are set in any lane. */
INLINE int64_t joined(mask m) {
  int64_t bits = 0;
  UNROLLED(l, WIDTH) bits |= m[l];
  return bits;
}

/* sin and cos on any CPU, within 1e-15 of libm's for every argument. Unlike calls into glibc's
   vector maths they are inlined, and the sine and cosine of one argument share its reduction.
   They take BLOCK vecs at a time, since a series of one would wait for each term in turn.

   With z = r^2, the tables interpolate (sin(r) / r - 1) / z and (cos(r) - 1) / z at 8 Chebyshev
   points of [0, (pi / 2)^2]. Each is close to Taylor's series. */
#define EACH UNROLLED(p, BLOCK)

static const double SINE[8] = {
    -0.16666666666666666, 0.008333333333333316, -0.00019841269841254795,
    2.7557319219115013e-06, -2.505210761086116e-08, 1.6058976915095007e-10,
    -7.643957622560617e-13, 2.7312868913092307e-15};
static const double COSINE[8] = {
    -0.5, 0.04166666666666633, -0.001388888888886037,
    2.4801587292354853e-05, -2.7557317755697796e-07, 2.0876630114624257e-09,
    -1.1464665875253933e-11, 4.627376904067557e-14};

/* x = r + n pi with r in [-pi / 2, pi / 2], and z = r^2. The sign bit of `odd` is set if n is. */
typedef struct { vec r, z; mask odd; } angle;

/* Return x with each huge value moved into [-pi, pi] by whole periods. */
static __attribute__((noinline, cold)) vec shrink(vec x) {
  FOR(l, WIDTH) if (fabs(x[l]) > 1e6) x[l] = atan2(sin(x[l]), cos(x[l]));
  return x;
}

INLINE angle reduced(vec x) {
  /* The head of pi has 33 bits, so its product with n is exact. */
  const double to_integer = 0x1.8p52, head = 0x1.921fb544p1, tail = 0x1.0b4611a626331p-33;
  const vec shifted = x * (1 / 3.141592653589793) + to_integer, n = shifted - to_integer;
  const vec r = x - n * head - n * tail;
  return (angle){r, r * r, (mask)shifted << 63};
}

/* Take the shortest way that serves the whole block. A value's bits do not depend on the way. */
INLINE void reduce(const vec x[BLOCK], angle a[BLOCK]) {
  mask bits = {0}, huge = {0};
  EACH a[p] = (angle){x[p], x[p] * x[p], {0}}, bits |= (mask)a[p].z;
  if (!(joined(bits) >> 62)) return; /* no square reaches 2 */
  EACH huge |= (mask)(a[p].z > 1e12);
  if (__builtin_expect(joined(huge) != 0, 0)) EACH a[p] = reduced(shrink(x[p]));
  else EACH a[p] = reduced(x[p]);
}

INLINE void series(const double table[8], const angle a[BLOCK], vec sum[BLOCK]) {
  EACH sum[p] = splat(table[7]);
  UNROLLED(k, 7) EACH sum[p] = sum[p] * a[p].z + table[6 - k];
}

INLINE void v_sin(const angle a[BLOCK], vec y[BLOCK]) {
  series(SINE, a, y);
  EACH y[p] = (vec)((mask)(a[p].r + a[p].r * a[p].z * y[p]) ^ a[p].odd);
}

INLINE void v_cos(const angle a[BLOCK], vec y[BLOCK]) {
  series(COSINE, a, y);
  EACH y[p] = (vec)((mask)(1 + a[p].z * y[p]) ^ a[p].odd);
}
