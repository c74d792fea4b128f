/* The loop over cells and quadrature points. Generated code defines the sizes, and POINTWISE,
   which sets f[] at BLOCK points from the macros below.

   A row of a batch holds `width` parts of PART samples. A vec holds one part from each of CELLS
   cells, so that a narrow batch fills the registers too. `batches` points to the first row of
   each of FIELDS components, whose nodes lie STRIDES rows apart, then to INCREMENTS rows, then to
   the outputs. OUTPUTS is the number of linear forms, or 0 for one functional.

   The weights are the rule's times each test function. If point q is node q (COLLOCATED) they
   are the rule's own, and a derivative has only TERMS terms, at the nodes `neighbours`.

   At the points of a symmetric rule, most basis functions of a linear simplex have one value. If
   SPLIT is set, the basis is the table COMMON of those plus the table REST, which is mostly 0.

   After the ENTRIES factors of the test function, f[] has FLUXES factors of its gradient. */
#define CELLS (WIDTH / PART)
#define ENTRIES (OUTPUTS ? OUTPUTS * COMPONENTS : 1)
#define MIN(a, b) ((a) < (b) ? (a) : (b))

#define POINT (POINTS % BLOCK ? MIN(first + p, POINTS - 1) : first + p)
#define VALUE(k) (COLLOCATED ? local[k][POINT] : value(local[k], basis, POINT))
#define GRADIENT(k, j) gradient(local[k], POINT, slopes, neighbours, inverses + (j), cell)
#define INCREMENT(k) load(increments[k] + b, (const int64_t[CELLS]){0}, 0)
#define TABLE(k) spread(table + POINT * COLUMNS + (k), cell, POINTS * COLUMNS)
#define CONSTANT(k) splat(constants[k])

#if PART == 1
typedef double part;
#define LANE(a, l) (a)
#else
typedef double part __attribute__((vector_size(8 * PART), aligned(8)));
#define LANE(a, l) (a)[l]
#endif

/* Return the part at[c] * stride for each cell c. */
INLINE vec load(const part *parts, const int64_t at[CELLS], int64_t stride) {
  if (CELLS == 1) return *(const vec *)(parts + at[0] * stride);
  vec result = {0};
  UNROLLED(l, WIDTH) result[l] = LANE(parts[at[l / PART] * stride], l % PART);
  return result;
}

/* Return the number cell[c] * stride for each cell c, in all lanes of its part. */
INLINE vec spread(const double *numbers, const int64_t cell[CELLS], int64_t stride) {
  if (CELLS == 1) return splat(numbers[cell[0] * stride]);
  vec result = {0};
  UNROLLED(l, WIDTH) result[l] = numbers[cell[l / PART] * stride];
  return result;
}

INLINE part part_of(vec all, int c) {
  part result = {0};
  UNROLLED(l, PART) LANE(result, l) = all[c * PART + l];
  return result;
}

#if SPLIT
#define BLOCKS _Pragma("GCC unroll 16") /* so that the compiler sees the zeros */
#define TESTS UNROLLED

INLINE vec value(const vec nodal[NODES], const double *basis, int q) {
  vec sum = nodal[0];
  UNROLLED(n, NODES - 1) sum += nodal[n + 1];
  sum *= COMMON[q];
  UNROLLED(n, NODES) if (REST[q][n]) sum += REST[q][n] * nodal[n];
  return sum;
}

INLINE vec tested(const vec values[][ENTRIES], int n, int e) {
  vec sum = RULE[0] * COMMON[0] * values[0][e];
  UNROLLED(q, POINTS - 1) sum += RULE[q + 1] * COMMON[q + 1] * values[q + 1][e];
  UNROLLED(q, POINTS) if (REST[q][n]) sum += RULE[q] * REST[q][n] * values[q][e];
  return sum;
}
#else
#define BLOCKS _Pragma("GCC unroll 1")
#define TESTS FOR

INLINE vec value(const vec nodal[NODES], const double *basis, int q) {
  vec sum = nodal[0]; /* the basis sums to 1, and the differences serve all points */
  UNROLLED(n, NODES - 1) sum += basis[q * NODES + n + 1] * (nodal[n + 1] - nodal[0]);
  return sum;
}
#endif

INLINE vec gradient(const vec nodal[NODES], int q, const double *slopes, const int32_t *neighbours,
                    const double *inverses, const int64_t cell[CELLS]) {
  const double *inverse = inverses + (AFFINE ? 0 : q * DIM * DIM);
  vec sum = splat(0);
  UNROLLED(k, DIM) {
    const int64_t at = (k * POINTS + q) * TERMS;
    vec slope = splat(0);
    UNROLLED(n, TERMS) slope += slopes[at + n] * nodal[COLLOCATED ? neighbours[at + n] : n];
    sum += spread(inverse + k * DIM, cell, (AFFINE ? 1 : POINTS) * DIM * DIM) * slope;
  }
  return sum;
}

#if FLUXES
/* Add one point's flux, times each node's gradient, to the nodes' sums of one entry. */
INLINE void add_flux(vec sums[NODES][ENTRIES], int e, const vec flux[DIM], int q,
                     const double *slopes, const int32_t *neighbours, const double *inverses,
                     const int64_t cell[CELLS]) {
  const double *inverse = inverses + (AFFINE ? 0 : q * DIM * DIM);
  UNROLLED(k, DIM) {
    vec along = splat(0);
    UNROLLED(j, DIM)
      along += spread(inverse + k * DIM + j, cell, (AFFINE ? 1 : POINTS) * DIM * DIM) * flux[j];
    const int64_t at = (k * POINTS + q) * TERMS;
    FOR(n, TERMS) sums[COLLOCATED ? neighbours[at + n] : n][e] += slopes[at + n] * along;
  }
}
#endif

void assemble(int64_t cells, const double *restrict basis, const double *restrict slopes,
              const int32_t *restrict neighbours, const double *restrict weights,
              const int32_t *restrict dofmap, const double *restrict volumes,
              const double *restrict inverses, const double *restrict table,
              const double *restrict constants, int64_t width, part *const *restrict batches) {
  static const int64_t strides[] = {STRIDES 0};
  part *const *fields = batches, *const *increments = fields + FIELDS;
  part *const *outputs = increments + INCREMENTS;
  for (int64_t start = 0; start < cells; start += CELLS) {
    int64_t cell[CELLS], nodes[NODES][CELLS]; /* the last cell fills a vec that is left short */
    UNROLLED(c, CELLS) cell[c] = MIN(start + c, cells - 1);
    UNROLLED(n, NODES) UNROLLED(c, CELLS) nodes[n][c] = dofmap[cell[c] * NODES + n] * width;
    const vec volume = AFFINE ? spread(volumes, cell, 1) : splat(1);

    FOR(b, width) {
      vec local[FIELDS + 1][NODES], values[POINTS + BLOCK][ENTRIES];
      UNROLLED(k, FIELDS) UNROLLED(n, NODES) local[k][n] = load(fields[k] + b, nodes[n], strides[k]);
#if FLUXES
      vec of_fluxes[NODES][ENTRIES] = {0};
#endif

      BLOCKS for (int64_t first = 0; first < POINTS; first += BLOCK) {
        vec f[ENTRIES + FLUXES][BLOCK];
        POINTWISE
        EACH UNROLLED(e, ENTRIES)
          values[first + p][e] = AFFINE ? f[e][p] : spread(volumes + POINT, cell, POINTS) * f[e][p];
#if FLUXES
        EACH if (first + p < POINTS) UNROLLED(e, ENTRIES) {
          const vec size = FLUX_RULE[POINT] * (AFFINE ? splat(1) : spread(volumes + POINT, cell, POINTS));
          vec flux[DIM];
          UNROLLED(j, DIM) flux[j] = size * f[ENTRIES + e * DIM + j][p];
          add_flux(of_fluxes, e, flux, POINT, slopes, neighbours, inverses, cell);
        }
#endif
      }

      TESTS(n, OUTPUTS ? NODES : 1) {
        vec sum[ENTRIES] = {0};
#if SPLIT
        UNROLLED(e, ENTRIES) sum[e] = tested(values, n, e);
#else
        if (COLLOCATED && OUTPUTS) UNROLLED(e, ENTRIES) sum[e] = weights[n] * values[n][e];
        else UNROLLED(q, POINTS) UNROLLED(e, ENTRIES) sum[e] += weights[n * POINTS + q] * values[q][e];
#endif
#if FLUXES
        UNROLLED(e, ENTRIES) sum[e] += of_fluxes[n][e];
#endif
        UNROLLED(c, CELLS) if (c == 0 || start + c < cells) UNROLLED(e, ENTRIES) {
          const int64_t at = OUTPUTS ? nodes[n][c] * COMPONENTS + e % COMPONENTS * width : 0;
          outputs[e / COMPONENTS][at + b] += part_of(volume * sum[e], c);
        }
      }
    }
  }
}
