/* sin and cos on any CPU. Unlike calls into glibc's vector maths they are inlined, and the sine
   and cosine of one argument share its reduction. The error is that of moving x, or a result of
   size 1, by a few roundings. From 1e15 on, where one rounding of x is a good part of a period, x
   counts as 0.

   With z = r^2, the tables interpolate (sin(r) / r - 1) / z and (cos(r) - 1) / z at 8 Chebyshev
   points of [0, (pi / 2)^2]. Each is close to Taylor's series. */
static const double SINE[8] = {
    -0.16666666666666666, 0.008333333333333316, -0.00019841269841254795,
    2.7557319219115013e-06, -2.505210761086116e-08, 1.6058976915095007e-10,
    -7.643957622560617e-13, 2.7312868913092307e-15};
static const double COSINE[8] = {
    -0.5, 0.04166666666666633, -0.001388888888886037,
    2.4801587292354853e-05, -2.7557317755697796e-07, 2.0876630114624257e-09,
    -1.1464665875253933e-11, 4.627376904067557e-14};

/* Return r in [-pi / 2, pi / 2] with x = r + n pi, and set the sign bit of `odd` if n is odd. */
INLINE vec reduce(vec x, mask *odd) {
  const double to_integer = 0x1.8p52;
  x = choose((mask)(v_fabs(x) < 1e15), x, x - x); /* infinity gives NaN */
  const vec n = x * (1 / 3.141592653589793) + to_integer;
  *odd = (mask)n << 63;
  return x - (n - to_integer) * 3.141592653589793;
}

INLINE vec series(const double table[8], vec z) {
  vec sum = splat(table[7]);
  UNROLLED(k, 7) sum = sum * z + table[6 - k];
  return sum;
}

INLINE vec v_sin(vec x) {
  mask odd;
  const vec r = reduce(x, &odd), z = r * r;
  return (vec)((mask)(r + r * z * series(SINE, z)) ^ odd);
}

INLINE vec v_cos(vec x) {
  mask odd;
  const vec r = reduce(x, &odd), z = r * r;
  return (vec)((mask)(1 + z * series(COSINE, z)) ^ odd);
}
