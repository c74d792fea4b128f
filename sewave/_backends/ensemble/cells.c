/* The loop over cells and quadrature points. Generated code defines the sizes, the tables BASIS,
   SLOPES and WEIGHTS, and POINTWISE, which sets f[] from the macros below.

   Each input and output row holds `width` vecs. OUTPUTS is the number of linear forms, or 0 for
   one functional. WEIGHTS are the rule's times each test function. */
#define ENTRIES (OUTPUTS ? OUTPUTS * DIM : 1)
#define VALUE(k, i) value(local[k], q, i)
#define GRADIENT(k, i, j) gradient(local[k], q, i, j, inverses + at * DIM * DIM)
#define INCREMENT(k, i) increments[k][(i) * width + b]
#define TABLE(k) splat(table[(cell * POINTS + q) * COLUMNS + (k)])
#define CONSTANT(k) splat(constants[k])

INLINE vec value(const vec nodal[NODES][DIM], int q, int i) {
  vec sum = nodal[0][i]; /* the basis sums to 1, and the differences serve all points */
  UNROLLED(n, NODES - 1) sum += BASIS[q][n + 1] * (nodal[n + 1][i] - nodal[0][i]);
  return sum;
}

INLINE vec gradient(const vec nodal[NODES][DIM], int q, int i, int j, const double *inverse) {
  vec sum = splat(0);
  UNROLLED(k, DIM) {
    vec slope = splat(0);
    UNROLLED(n, NODES) slope += SLOPES[k][q][n] * nodal[n][i];
    sum += inverse[k * DIM + j] * slope;
  }
  return sum;
}

void assemble(int64_t cells, const int32_t *restrict dofmap, const double *restrict volumes,
              const double *restrict inverses, const double *restrict table,
              const double *restrict constants, int64_t width, vec *const *restrict batches) {
  vec *const *fields = batches, *const *increments = fields + FIELDS;
  vec *const *outputs = increments + INCREMENTS;
  FOR(cell, cells) FOR(b, width) {
    const int32_t *nodes = dofmap + cell * NODES;
    vec local[FIELDS + 1][NODES][DIM], values[POINTS][ENTRIES];
    UNROLLED(k, FIELDS) UNROLLED(n, NODES) UNROLLED(i, DIM)
      local[k][n][i] = fields[k][((int64_t)nodes[n] * DIM + i) * width + b];

    FOR(q, POINTS) {
      const int64_t at = AFFINE ? cell : cell * POINTS + q;
      vec f[ENTRIES];
      POINTWISE
      UNROLLED(e, ENTRIES) values[q][e] = AFFINE ? f[e] : volumes[at] * f[e];
    }

    FOR(n, OUTPUTS ? NODES : 1) {
      const int64_t row = OUTPUTS ? (int64_t)nodes[n] * DIM : 0;
      vec sum[ENTRIES] = {0};
      UNROLLED(q, POINTS) UNROLLED(e, ENTRIES) sum[e] += WEIGHTS[n][q] * values[q][e];
      UNROLLED(e, ENTRIES)
        outputs[e / DIM][(row + e % DIM) * width + b] += (AFFINE ? volumes[cell] : 1) * sum[e];
    }
  }
}
