/* What `library.py` compares with NumPy, to find a compiler that takes liberties with doubles. */
void evaluate(int64_t count, const vec *x, vec *sines, vec *cosines, vec *clipped) {
  FOR(i, count) {
    angle a[1];
    reduce(x + i, a);
    v_sin(a, sines + i);
    v_cos(a, cosines + i);
    clipped[i] = v_min(v_max(x[i], splat(0)), splat(1));
  }
}
