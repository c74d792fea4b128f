/* y = K x, cell by cell and one direction at a time.

   Generated code defines DIM, COMPONENTS, the N nodes of a line, their tables EVEN and ODD, the
   WEIGHTS of a cell's POINTS, the number of MODULI, and these switches:
     ALIGNED    the Jacobians are diagonal
     CURVED     they differ between the points of a cell
     VARYING    so do the moduli
     PER_LANE   each sample has its own moduli
     BY_CELLS   the lanes hold WIDTH cells of one sample, and not WIDTH samples of one cell */
#define HALF (N / 2)
#define SLOPES (ALIGNED ? DIM : DIM * DIM)
#define STRAINS (DIM * (DIM + 1) / 2)
#define STRIDE(k) (DIM - (k) == 3 ? N * N : DIM - (k) == 2 ? N : 1)
#define ROLLED(i, n) _Pragma("GCC unroll 1") FOR(i, n)

#if BY_CELLS
typedef vec slope;
#define GROUP WIDTH
#else
typedef real slope;
#define GROUP 1
#endif
#if BY_CELLS || PER_LANE
typedef vec modulus;
#else
typedef real modulus;
#endif

/* Differentiate along a line, or with `back` apply the transpose. The nodes are symmetric, so
   splitting the values into an even and an odd part halves the work. */
INLINE void derive(const int back, const int add, const vec *in, const int from, vec *out,
                   const int to) {
  vec even[N - HALF], odd[HALF];
  UNROLLED(j, HALF) {
    even[j] = in[j * from] + in[(N - 1 - j) * from];
    odd[j] = in[j * from] - in[(N - 1 - j) * from];
  }
  if (N % 2) even[HALF] = in[HALF * from];
  UNROLLED(i, N - HALF) {
    vec a = ODD[back][i][0] * odd[0], b = EVEN[back][i][0] * even[0];
    UNROLLED(j, HALF - 1) a += ODD[back][i][j + 1] * odd[j + 1];
    UNROLLED(j, N - HALF - 1) b += EVEN[back][i][j + 1] * even[j + 1];
    vec *low = out + i * to, *high = out + (N - 1 - i) * to;
    if (i == HALF) {
      *low = add ? *low + a : a;
    } else {
      *low = add ? *low + (a + b) : a + b;
      *high = add ? *high + (a - b) : a - b;
    }
  }
}

/* The place of (i, j) in Voigt's order. */
INLINE int voigt(int i, int j) { return i == j ? i : DIM == 2 ? 2 : 6 - i - j; }

/* Turn the reference gradient at a point into the reference flux. J is the inverse Jacobian. */
INLINE void flux(vec g[COMPONENTS][DIM], const slope *J, const modulus *c, const real weight) {
  vec grad[COMPONENTS][DIM], stress[COMPONENTS][DIM];
  UNROLLED(i, COMPONENTS) UNROLLED(j, DIM) {
    grad[i][j] = ALIGNED ? g[i][j] * J[j] : g[i][0] * J[j];
    if (!ALIGNED) UNROLLED(k, DIM - 1) grad[i][j] += g[i][k + 1] * J[(k + 1) * DIM + j];
  }
#if COMPONENTS == 1
  UNROLLED(j, DIM) stress[0][j] = (weight * c[0]) * grad[0][j];
#elif MODULI == 2
  vec trace = grad[0][0];
  UNROLLED(i, DIM - 1) trace += grad[i + 1][i + 1];
  const vec pressure = (weight * c[0]) * trace;
  UNROLLED(i, DIM) UNROLLED(j, i + 1) {
    const vec shear = (weight * c[1]) * (grad[i][j] + grad[j][i]);
    stress[i][j] = stress[j][i] = i == j ? shear + pressure : shear;
  }
#else /* c is the lower triangle of Voigt's matrix */
  vec strain[STRAINS];
  UNROLLED(i, DIM) UNROLLED(j, i + 1)
    strain[voigt(i, j)] = weight * (i == j ? grad[i][i] : grad[i][j] + grad[j][i]);
  UNROLLED(i, DIM) UNROLLED(j, i + 1) {
    const int a = voigt(i, j);
    vec sum = c[a * (a + 1) / 2] * strain[0];
    UNROLLED(b, STRAINS) if (b) sum += c[a > b ? a * (a + 1) / 2 + b : b * (b + 1) / 2 + a] * strain[b];
    stress[i][j] = stress[j][i] = sum;
  }
#endif
  UNROLLED(i, COMPONENTS) UNROLLED(k, DIM) {
    g[i][k] = ALIGNED ? stress[i][k] * J[k] : stress[i][0] * J[k * DIM];
    if (!ALIGNED) UNROLLED(j, DIM - 1) g[i][k] += stress[i][j + 1] * J[k * DIM + j + 1];
  }
}

/* Replace a cell's values by its matrix times them. */
INLINE void cell_product(vec u[restrict COMPONENTS][POINTS], const slope *restrict J,
                         const modulus *restrict c) {
  vec across[DIM > 1 ? DIM - 1 : 1][COMPONENTS][POINTS];
  UNROLLED(k, DIM - 1) ROLLED(i, COMPONENTS)
    ROLLED(a, POINTS / N / STRIDE(k)) ROLLED(b, STRIDE(k)) {
      const int64_t p = a * N * STRIDE(k) + b;
      derive(0, 0, u[i] + p, STRIDE(k), across[k][i] + p, STRIDE(k));
    }
  ROLLED(line, POINTS / N) { /* the last direction need not leave the registers */
    vec along[COMPONENTS][N], g[COMPONENTS][DIM];
    UNROLLED(i, COMPONENTS) derive(0, 0, u[i] + line * N, 1, along[i], 1);
    UNROLLED(q, N) {
      const int64_t p = line * N + q;
      UNROLLED(i, COMPONENTS) {
        UNROLLED(k, DIM - 1) g[i][k] = across[k][i][p];
        g[i][DIM - 1] = along[i][q];
      }
      flux(g, J + CURVED * p * SLOPES, c + VARYING * p * MODULI, VARYING ? 1 : WEIGHTS[p]);
      UNROLLED(i, COMPONENTS) {
        UNROLLED(k, DIM - 1) across[k][i][p] = g[i][k];
        along[i][q] = g[i][DIM - 1];
      }
    }
    UNROLLED(i, COMPONENTS) derive(1, 0, along[i], 1, u[i] + line * N, 1);
  }
  UNROLLED(k, DIM - 1) ROLLED(i, COMPONENTS)
    ROLLED(a, POINTS / N / STRIDE(k)) ROLLED(b, STRIDE(k)) {
      const int64_t p = a * N * STRIDE(k) + b;
      derive(1, 1, across[k][i] + p, STRIDE(k), u[i] + p, STRIDE(k));
    }
}

#if BY_CELLS
typedef real entry;
#define ZERO 0
#else
typedef vec entry;
#define ZERO splat(0)
#endif

/* A row holds `width` entries. Group g touches no node from reach[g] on, so y is started just
   before it is needed, as zero or as `springs` times x. These have `sets` values for each node. */
void product(int64_t groups, const int32_t *restrict dofmap, const int32_t *restrict reach,
             const slope *restrict slopes, const modulus *restrict moduli,
             const real *restrict springs, int64_t sets, int64_t width,
             const entry *restrict x, entry *restrict y) {
  FLUSH_TINY_VALUES;
  vec u[COMPONENTS][POINTS] __attribute__((aligned(64)));
  if (BY_CELLS) width = 1;
  const int64_t size = COMPONENTS * width;
  int64_t started = 0;
  FOR(group, groups) {
    if (!springs)
      for (int64_t at = started * size; at < reach[group] * size; at++) y[at] = ZERO;
    else
      for (int64_t n = started; n < reach[group]; n++) FOR(b, width) UNROLLED(i, COMPONENTS) {
        const int64_t at = n * size + i * width + b;
        y[at] = sets > 1 ? ((const entry *)springs)[n * width + b] * x[at] : springs[n] * x[at];
      }
    started = reach[group];

    const int32_t *nodes = dofmap + group * POINTS * GROUP;
    const slope *J = slopes + group * (CURVED ? POINTS : 1) * SLOPES;
    FOR(b, width) {
      const int64_t set = PER_LANE ? group * width + b : group;
#if BY_CELLS
      ROLLED(p, POINTS) UNROLLED(i, COMPONENTS) {
        vec gathered;
        UNROLLED(l, WIDTH) gathered[l] = x[nodes[p * WIDTH + l] * size + i];
        u[i][p] = gathered;
      }
#else
      FOR(p, POINTS) UNROLLED(i, COMPONENTS) u[i][p] = x[nodes[p] * size + i * width + b];
      if (group + 1 < groups) /* the next cell's values arrive while this one is worked on */
        FOR(p, POINTS) UNROLLED(i, COMPONENTS)
          __builtin_prefetch(x + nodes[POINTS + p] * size + i * width + b, 0, 2);
#endif
      cell_product(u, J, moduli + set * (VARYING ? POINTS : 1) * MODULI);
#if BY_CELLS
      ROLLED(p, POINTS) UNROLLED(l, WIDTH) UNROLLED(i, COMPONENTS)
        y[nodes[p * WIDTH + l] * size + i] += ((const real *)u)[(i * POINTS + p) * WIDTH + l];
#else
      FOR(p, POINTS) UNROLLED(i, COMPONENTS) y[nodes[p] * size + i * width + b] += u[i][p];
#endif
    }
  }
}
