/* Each row of a batch holds VECS vecs, which are taken CHUNK at a time. A node has DIM rows. */
#define SETS (DIM * CHUNK < 6 ? 2 : 1) /* of sums, so that enough additions overlap */

#if DIM == 2 && WIDTH * VECS <= 2
/* A node of a narrow batch fits one register, as does a block. */
typedef double quad __attribute__((vector_size(32), aligned(8)));
typedef quad sums[WIDTH];

INLINE void accumulate(sums sum, const double *block, const vec *x) {
  const quad b = *(const quad *)block;
#if WIDTH == 1
  sum[0] += b * (quad){x[0], x[1], x[0], x[1]};
#else /* each of these shuffles is a plain load */
  sum[0] += (quad){b[0], b[0], b[2], b[2]} * (quad){x[0][0], x[0][1], x[0][0], x[0][1]};
  sum[1] += (quad){b[1], b[1], b[3], b[3]} * (quad){x[1][0], x[1][1], x[1][0], x[1][1]};
#endif
}

INLINE vec result(const sums sum, int i, int l) {
#if WIDTH == 1
  return sum[0][2 * i] + sum[0][2 * i + 1];
#else
  return (vec){sum[0][2 * i] + sum[1][2 * i], sum[0][2 * i + 1] + sum[1][2 * i + 1]};
#endif
}
#else
typedef vec sums[DIM][CHUNK];

INLINE void accumulate(sums sum, const double *block, const vec *x) {
  UNROLLED(j, DIM) UNROLLED(l, CHUNK) UNROLLED(i, DIM)
    sum[i][l] += block[i * DIM + j] * x[j * VECS + l];
}

INLINE vec result(const sums sum, int i, int l) { return sum[i][l]; }
#endif

/* y[row] = add[row] + sum of block * x[column], for each row of a block-sparse matrix in turn.

   With y apart from x this is a product. With y = x, and the rows in the order of elimination,
   it is a triangular solve. */
void sweep(int64_t count, const int32_t *rows, const int64_t *starts, const int32_t *columns,
           const double *blocks, const vec *x, const vec *add, vec *y) {
  const int64_t node = DIM * VECS;
  FOR(r, count) for (int64_t c = 0; c < VECS; c += CHUNK) {
    /* A solve meets its rows in no order that the CPU could foresee. */
    if (add && r + 8 < count) UNROLLED(i, DIM) for (int l = 0; l < CHUNK; l += 8 / WIDTH) {
      const int64_t ahead = rows[r + 8] * node + i * VECS + c + l;
      __builtin_prefetch(add + ahead);
      __builtin_prefetch(y + ahead, 1);
    }
    sums sum[SETS] = {0};
    int64_t k = starts[r];
    _Pragma("GCC unroll 1") for (; k + SETS <= starts[r + 1]; k += SETS) UNROLLED(s, SETS)
      accumulate(sum[s], blocks + (k + s) * DIM * DIM, x + columns[k + s] * node + c);
    if (SETS > 1 && k < starts[r + 1])
      accumulate(sum[0], blocks + k * DIM * DIM, x + columns[k] * node + c);
    UNROLLED(i, DIM) UNROLLED(l, CHUNK) {
      const int64_t at = rows[r] * node + i * VECS + c + l;
      vec total = result(sum[0], i, l);
      if (SETS > 1) total += result(sum[SETS - 1], i, l);
      y[at] = add ? add[at] + total : total;
    }
  }
}

/* y = sum of weights[k] * terms[k], over `size` numbers, in one pass. */
void combine(int64_t count, const double *restrict weights, double *const *restrict terms,
             int64_t size, double *restrict y) {
  typedef double wide __attribute__((vector_size(8 * WIDEST), aligned(8)));
  int64_t i = 0;
  for (; i + 4 * WIDEST <= size; i += 4 * WIDEST) {
    wide sum[4];
    UNROLLED(l, 4) sum[l] = weights[0] * ((const wide *)(terms[0] + i))[l];
    _Pragma("GCC unroll 1") for (int64_t k = 1; k < count; k++)
      UNROLLED(l, 4) sum[l] += weights[k] * ((const wide *)(terms[k] + i))[l];
    UNROLLED(l, 4) ((wide *)(y + i))[l] = sum[l];
  }
  for (; i < size; i++) {
    y[i] = weights[0] * terms[0][i];
    _Pragma("GCC unroll 1") for (int64_t k = 1; k < count; k++) y[i] += weights[k] * terms[k][i];
  }
}

/* The dot product of each lane. */
void dots(int64_t rows, const vec *a, const vec *b, vec *restrict result) {
  vec sum[VECS] = {0};
  FOR(r, rows) UNROLLED(l, VECS) sum[l] += a[r * VECS + l] * b[r * VECS + l];
  FOR(l, VECS) result[l] = sum[l];
}

/* The squared norms of a - b and then of b, in each lane. */
void gaps(int64_t rows, const vec *a, const vec *b, vec *restrict result) {
  vec gap[VECS] = {0}, size[VECS] = {0};
  FOR(r, rows) UNROLLED(l, VECS) {
    const vec value = b[r * VECS + l], difference = a[r * VECS + l] - value;
    gap[l] += difference * difference;
    size[l] += value * value;
  }
  FOR(l, VECS) result[l] = gap[l], result[VECS + l] = size[l];
}
