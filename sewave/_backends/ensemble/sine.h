/* sin and cos, which the compiler can inline and interleave: about twice as fast as calls into
   glibc's vector maths, and there on any CPU. The error is that of moving x, or the result, by a
   few roundings. From 1e15 on, where one rounding of x is a good part of a period, x counts as 0. */
INLINE vec shifted_sine(vec x, double half_turns) {
  const double to_integer = 0x1.8p52;
  x = choose((mask)(v_fabs(x) < 1e15), x, x - x);
  const vec rounded = x * 0x1.45f306dc9c883p-2 + half_turns + to_integer; /* x / pi */
  const vec n = rounded - to_integer - half_turns;
  const vec r = x - n * 0x1.921fb544p1 - n * 0x1.0b4611a626331p-33; /* x - n pi, pi in two parts */

  /* Taylor's series to r^21, for |r| <= pi / 2. */
  const vec z = r * r;
  double term = 1 / 51090942171709440000.0;
  vec sum = splat(term);
  UNROLLED(k, 9) {
    term *= -(21 - 2 * k) * (20 - 2 * k);
    sum = sum * z + term;
  }
  return (vec)((mask)(r + r * z * sum) ^ ((mask)rounded << 63));
}

INLINE vec v_sin(vec x) { return shifted_sine(x, -0.0); }
INLINE vec v_cos(vec x) { return shifted_sine(x, 0.5); }
