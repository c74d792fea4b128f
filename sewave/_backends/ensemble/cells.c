/* The loop over cells and quadrature points. Generated code defines the sizes, and POINTWISE,
   which sets f[] from the macros below.

   A row of a batch holds `width` vecs. `batches` points to the first row of each of FIELDS
   components, whose nodes lie STRIDES rows apart, then to INCREMENTS rows, then to the outputs.
   OUTPUTS is the number of linear forms, or 0 for one functional.

   The weights are the rule's times each test function. If point q is node q (COLLOCATED) they
   are the rule's own, and a derivative has only TERMS terms, at the nodes `neighbours`. */
#define ENTRIES (OUTPUTS ? OUTPUTS * COMPONENTS : 1)
#define VALUE(k) (COLLOCATED ? local[k][q] : value(local[k], basis + q * NODES))
#define GRADIENT(k, j) gradient(local[k], q, slopes, neighbours, inverses + at * DIM * DIM + (j))
#define INCREMENT(k) increments[k][b]
#define TABLE(k) splat(table[(cell * POINTS + q) * COLUMNS + (k)])
#define CONSTANT(k) splat(constants[k])

INLINE vec value(const vec nodal[NODES], const double *basis) {
  vec sum = nodal[0]; /* the basis sums to 1, and the differences serve all points */
  UNROLLED(n, NODES - 1) sum += basis[n + 1] * (nodal[n + 1] - nodal[0]);
  return sum;
}

INLINE vec gradient(const vec nodal[NODES], int q, const double *slopes, const int32_t *neighbours,
                    const double *inverse) {
  vec sum = splat(0);
  UNROLLED(k, DIM) {
    const int64_t at = (k * POINTS + q) * TERMS;
    vec slope = splat(0);
    UNROLLED(n, TERMS) slope += slopes[at + n] * nodal[COLLOCATED ? neighbours[at + n] : n];
    sum += inverse[k * DIM] * slope;
  }
  return sum;
}

void assemble(int64_t cells, const double *restrict basis, const double *restrict slopes,
              const int32_t *restrict neighbours, const double *restrict weights,
              const int32_t *restrict dofmap, const double *restrict volumes,
              const double *restrict inverses, const double *restrict table,
              const double *restrict constants, int64_t width, vec *const *restrict batches) {
  static const int64_t strides[] = {STRIDES 0};
  vec *const *fields = batches, *const *increments = fields + FIELDS;
  vec *const *outputs = increments + INCREMENTS;
  FOR(cell, cells) FOR(b, width) {
    const int32_t *nodes = dofmap + cell * NODES;
    vec local[FIELDS + 1][NODES], values[POINTS][ENTRIES];
    UNROLLED(k, FIELDS) UNROLLED(n, NODES) local[k][n] = fields[k][nodes[n] * strides[k] * width + b];

    FOR(q, POINTS) {
      const int64_t at = AFFINE ? cell : cell * POINTS + q;
      vec f[ENTRIES];
      POINTWISE
      UNROLLED(e, ENTRIES) values[q][e] = AFFINE ? f[e] : volumes[at] * f[e];
    }

    FOR(n, OUTPUTS ? NODES : 1) {
      const int64_t row = OUTPUTS ? (int64_t)nodes[n] * COMPONENTS : 0;
      vec sum[ENTRIES] = {0};
      if (COLLOCATED && OUTPUTS) UNROLLED(e, ENTRIES) sum[e] = weights[n] * values[n][e];
      else UNROLLED(q, POINTS) UNROLLED(e, ENTRIES) sum[e] += weights[n * POINTS + q] * values[q][e];
      UNROLLED(e, ENTRIES)
        outputs[e / COMPONENTS][(row + e % COMPONENTS) * width + b] +=
            (AFFINE ? volumes[cell] : 1) * sum[e];
    }
  }
}
