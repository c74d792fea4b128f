/* The loop over cells and quadrature points. Generated code defines the sizes, and POINTWISE,
   which sets f[] at BLOCK points from the macros below.

   A row of a batch holds `width` parts of PART samples. A vec holds one part from each of CELLS
   cells, so that a narrow batch fills the registers too. `batches` points to the first row of
   each of FIELDS components, whose nodes lie STRIDES rows apart, then to INCREMENTS rows, then to
   the outputs. OUTPUTS is the number of linear forms, or 0 for one functional.

   The weights are the rule's times each test function. If point q is node q (COLLOCATED) they
   are the rule's own, and a derivative has only TERMS terms, at the nodes `neighbours`. */
#define CELLS (WIDTH / PART)
#define ENTRIES (OUTPUTS ? OUTPUTS * COMPONENTS : 1)
#define MIN(a, b) ((a) < (b) ? (a) : (b))

#define POINT (POINTS % BLOCK ? MIN(first + p, POINTS - 1) : first + p)
#define VALUE(k) (COLLOCATED ? local[k][POINT] : value(local[k], basis + POINT * NODES))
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

INLINE vec value(const vec nodal[NODES], const double *basis) {
  vec sum = nodal[0]; /* the basis sums to 1, and the differences serve all points */
  UNROLLED(n, NODES - 1) sum += basis[n + 1] * (nodal[n + 1] - nodal[0]);
  return sum;
}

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

      _Pragma("GCC unroll 1") for (int64_t first = 0; first < POINTS; first += BLOCK) {
        vec f[ENTRIES][BLOCK];
        POINTWISE
        EACH UNROLLED(e, ENTRIES)
          values[first + p][e] = AFFINE ? f[e][p] : spread(volumes + POINT, cell, POINTS) * f[e][p];
      }

      FOR(n, OUTPUTS ? NODES : 1) {
        vec sum[ENTRIES] = {0};
        if (COLLOCATED && OUTPUTS) UNROLLED(e, ENTRIES) sum[e] = weights[n] * values[n][e];
        else UNROLLED(q, POINTS) UNROLLED(e, ENTRIES) sum[e] += weights[n * POINTS + q] * values[q][e];
        UNROLLED(c, CELLS) if (c == 0 || start + c < cells) UNROLLED(e, ENTRIES) {
          const int64_t at = OUTPUTS ? nodes[n][c] * COMPONENTS + e % COMPONENTS * width : 0;
          outputs[e / COMPONENTS][at + b] += part_of(volume * sum[e], c);
        }
      }
    }
  }
}
