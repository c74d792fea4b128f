/* y[row] = add[row] + sum of block * x[column], for each row of a block-sparse matrix in turn.

   With y apart from x this is a product. With y = x, and the rows in the order of elimination,
   it is a triangular solve. Each row holds `width` vecs, which are taken CHUNK at a time. */
INLINE void blocks(const int size, int64_t count, const int32_t *rows, const int64_t *starts,
                   const int32_t *columns, const double *values, int64_t width, const vec *x,
                   const vec *add, vec *y) {
  FOR(r, count) for (int64_t c = 0; c < width; c += CHUNK) {
    vec sum[3][3][CHUNK]; /* one for each entry of a block, so that the additions overlap */
    UNROLLED(i, size) UNROLLED(j, size) UNROLLED(l, CHUNK) sum[i][j][l] = splat(0);
    for (int64_t k = starts[r]; k < starts[r + 1]; k++) {
      const vec *column = x + columns[k] * (size * width) + c;
      UNROLLED(j, size) UNROLLED(l, CHUNK) UNROLLED(i, size)
        sum[i][j][l] += values[(k * size + i) * size + j] * column[j * width + l];
    }
    UNROLLED(i, size) UNROLLED(l, CHUNK) {
      const int64_t at = ((int64_t)rows[r] * size + i) * width + c + l;
      vec total = add ? add[at] : splat(0);
      UNROLLED(j, size) total += sum[i][j][l];
      y[at] = total;
    }
  }
}

void sweep(int64_t size, int64_t count, const int32_t *rows, const int64_t *starts,
           const int32_t *columns, const double *values, int64_t width, const vec *x,
           const vec *add, vec *y) {
  if (size == 1) blocks(1, count, rows, starts, columns, values, width, x, add, y);
  if (size == 2) blocks(2, count, rows, starts, columns, values, width, x, add, y);
  if (size == 3) blocks(3, count, rows, starts, columns, values, width, x, add, y);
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
