/* Sums and dot products of batches, each times a diagonal matrix, in one pass over memory.

   A batch is `size` reals, LANES to a row. Its diagonal is null for the identity, and has a value
   for each of those reals, for each row or for each lane. PERIOD is a multiple of LANES and of
   WIDTH. A term that is an OUTER product has only one row in its batch, which all rows share. */
#define BLOCK 4
enum { ENTRY, ROW, LANE, OUTER };

typedef struct {
  double weight;
  const real *batch, *diagonal;
  int64_t each;
} term;

INLINE vec load(const real *values, int64_t at) { return *(const vec *)(values + at); }

INLINE vec by_row(const real *values, uint64_t at) {
  if (LANES % WIDTH == 0) return splat(values[at / LANES]);
  vec result;
  UNROLLED(l, WIDTH) result[l] = values[(at + l) / LANES];
  return result;
}

INLINE vec by_lane(const real *values, uint64_t at) {
  if (LANES % WIDTH == 0) return load(values, at % LANES);
  vec result;
  UNROLLED(l, WIDTH) result[l] = values[(at + l) % LANES];
  return result;
}

INLINE real factor(const term *t, int64_t at) {
  if (!t->diagonal) return 1;
  return t->diagonal[t->each == ENTRY ? at : t->each == LANE ? at % LANES : at / LANES];
}

INLINE void scale(const term *t, int64_t at, const int count, vec *values) {
  if (!t->diagonal) return;
  if (t->each == ENTRY) UNROLLED(b, count) values[b] *= load(t->diagonal, at + b * WIDTH);
  else if (t->each != LANE) UNROLLED(b, count) values[b] *= by_row(t->diagonal, at + b * WIDTH);
  else UNROLLED(b, count) values[b] *= by_lane(t->diagonal, at + b * WIDTH);
}

/* y = the sum of the terms. A term with no batch multiplies the sum so far by its diagonal. */
void sum(int64_t count, const term *restrict terms, int64_t size, real *restrict y) {
  FLUSH_TINY_VALUES;
  int64_t at = 0;
  for (; at + BLOCK * WIDTH <= size; at += BLOCK * WIDTH) {
    vec total[BLOCK] = {0}, part[BLOCK];
    _Pragma("GCC unroll 1") for (const term *t = terms; t < terms + count; t++) {
      if (!t->batch) {
        scale(t, at, BLOCK, total);
        continue;
      }
      if (t->each == OUTER) UNROLLED(b, BLOCK) part[b] = by_lane(t->batch, at + b * WIDTH);
      else UNROLLED(b, BLOCK) part[b] = load(t->batch, at + b * WIDTH);
      scale(t, at, BLOCK, part);
      UNROLLED(b, BLOCK) total[b] += (real)t->weight * part[b];
    }
    UNROLLED(b, BLOCK) *(vec *)(y + at + b * WIDTH) = total[b];
  }
  for (; at < size; at++) {
    real total = 0;
    for (const term *t = terms; t < terms + count; t++) {
      const int64_t from = t->each == OUTER ? at % LANES : at;
      if (t->batch) total += (real)t->weight * (t->batch[from] * factor(t, at));
      else total *= factor(t, at);
    }
    y[at] = total;
  }
}

/* Each lane's dot product of x with one term, whose weight is ignored. Products of floats would
   leave their range, so all is in doubles. */
typedef double wide __attribute__((vector_size(8 * WIDTH), aligned(8)));
#define WIDENED(a) __builtin_convertvector(a, wide)

void dots(const term *restrict t, int64_t size, const real *restrict x, double *restrict result) {
  FLUSH_TINY_VALUES;
  wide total[PERIOD / WIDTH] = {0};
  vec part[PERIOD / WIDTH];
  int64_t at = 0;
  for (; at + PERIOD <= size; at += PERIOD) {
    UNROLLED(b, PERIOD / WIDTH) part[b] = load(t->batch, at + b * WIDTH);
    scale(t, at, PERIOD / WIDTH, part);
    UNROLLED(b, PERIOD / WIDTH) total[b] += WIDENED(part[b]) * WIDENED(load(x, at + b * WIDTH));
  }
  FOR(l, LANES) result[l] = 0;
  FOR(i, PERIOD) result[i % LANES] += total[i / WIDTH][i % WIDTH];
  for (; at < size; at++) result[at % LANES] += (double)t->batch[at] * factor(t, at) * x[at];
}

/* Add to y the term, with its batch first multiplied by a block at each of some nodes. A node's
   `size` rows follow each other, and its block has `sets` values for each entry: 1 or LANES. y may
   be the term's batch. */
void couple(const term *restrict t, int64_t nodes, int64_t size, int64_t sets,
            const int64_t *restrict rows, const real *restrict blocks, real *y) {
  FOR(n, nodes) {
    const int64_t first = rows[n * size] * LANES;
    real product[3][LANES] = {0};
    FOR(i, size) FOR(j, size) {
      const real *entry = blocks + ((n * size + i) * size + j) * sets;
      const real *x = t->batch + first + j * LANES;
      if (sets > 1) FOR(l, LANES) product[i][l] += entry[l] * x[l];
      else FOR(l, LANES) product[i][l] += *entry * x[l];
    }
    FOR(i, size) FOR(l, LANES) {
      const int64_t at = first + i * LANES + l;
      y[at] += t->weight * factor(t, at) * product[i][l];
    }
  }
}
