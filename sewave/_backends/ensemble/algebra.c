/* y[row] = add[row] + sum of block * x[column], for each row of a block-sparse matrix in turn.

   With y apart from x this is a product. With y = x, and the rows in the order of elimination,
   it is a triangular solve. A block is DIM x DIM, or one number for a multiple of the identity.
   Each row of a batch holds `width` vecs, which are taken CHUNK at a time. */
INLINE void blocks(const int full, int64_t count, const int32_t *rows, const int64_t *starts,
                   const int32_t *columns, const double *values, int64_t width, const vec *x,
                   const vec *add, vec *y) {
  const int size = full ? DIM : 1;
  const int sums = DIM * CHUNK < 8 ? size : 1; /* enough that the additions overlap */
  FOR(r, count) for (int64_t c = 0; c < width; c += CHUNK) {
    if (add && r + 8 < count) /* a solve meets its rows in no order that the CPU could foresee */
      UNROLLED(i, DIM) UNROLLED(l, CHUNK) {
        const int64_t ahead = ((int64_t)rows[r + 8] * DIM + i) * width + c + l;
        __builtin_prefetch(add + ahead);
        __builtin_prefetch(y + ahead, 1);
      }
    vec sum[DIM][DIM][CHUNK];
    UNROLLED(i, DIM) UNROLLED(j, sums) UNROLLED(l, CHUNK) sum[i][j][l] = splat(0);
    _Pragma("GCC unroll 1") for (int64_t k = starts[r]; k < starts[r + 1]; k++) {
      const vec *column = x + columns[k] * (DIM * width) + c;
      const double *block = values + k * size * size;
      UNROLLED(j, size) UNROLLED(l, CHUNK) UNROLLED(i, DIM)
        sum[i][j % sums][l] += block[full ? i * DIM + j : 0] * column[(full ? j : i) * width + l];
    }
    UNROLLED(i, DIM) UNROLLED(l, CHUNK) {
      const int64_t at = ((int64_t)rows[r] * DIM + i) * width + c + l;
      vec total = add ? add[at] : splat(0);
      UNROLLED(j, sums) total += sum[i][j][l];
      y[at] = total;
    }
  }
}

void sweep(int64_t full, int64_t count, const int32_t *rows, const int64_t *starts,
           const int32_t *columns, const double *values, int64_t width, const vec *x,
           const vec *add, vec *y) {
  if (full) blocks(1, count, rows, starts, columns, values, width, x, add, y);
  else blocks(0, count, rows, starts, columns, values, width, x, add, y);
}

/* y = sum of weights[k] * terms[k], over `size` vecs, in one pass. */
void combine(int64_t count, const double *restrict weights, vec *const *restrict terms, int64_t size,
             vec *restrict y) {
  FOR(i, size) {
    vec sum = weights[0] * terms[0][i];
    FOR(k, count - 1) sum += weights[k + 1] * terms[k + 1][i];
    y[i] = sum;
  }
}

/* The dot product of each lane. */
void dots(int64_t rows, int64_t width, const vec *a, const vec *b, vec *result) {
  for (int64_t c = 0; c < width; c += CHUNK) {
    vec sum[CHUNK] = {0};
    FOR(r, rows) UNROLLED(l, CHUNK) sum[l] += a[r * width + c + l] * b[r * width + c + l];
    UNROLLED(l, CHUNK) result[c + l] = sum[l];
  }
}
