/* Sums and dot products of batches, each times a diagonal matrix, in one pass over memory.

   A batch is `size` doubles, LANES to a row. Its diagonal is null for the identity, and has a value
   for each of those doubles, for each row or for each lane. PERIOD is a multiple of LANES and of
   WIDTH. */
#define BLOCK 4
enum { ENTRY, ROW, LANE };

typedef struct {
  double weight;
  const double *batch, *diagonal;
  int64_t each;
} term;

INLINE vec load(const double *values, int64_t at) { return *(const vec *)(values + at); }

INLINE vec by_row(const double *values, uint64_t at) {
  if (LANES % WIDTH == 0) return splat(values[at / LANES]);
  vec result;
  UNROLLED(l, WIDTH) result[l] = values[(at + l) / LANES];
  return result;
}

INLINE vec by_lane(const double *values, uint64_t at) {
  if (LANES % WIDTH == 0) return load(values, at % LANES);
  vec result;
  UNROLLED(l, WIDTH) result[l] = values[(at + l) % LANES];
  return result;
}

INLINE double factor(const term *t, int64_t at) {
  if (!t->diagonal) return 1;
  return t->diagonal[t->each == ENTRY ? at : t->each == ROW ? at / LANES : at % LANES];
}

INLINE void scale(const term *t, int64_t at, const int count, vec *values) {
  if (!t->diagonal) return;
  if (t->each == ENTRY) UNROLLED(b, count) values[b] *= load(t->diagonal, at + b * WIDTH);
  else if (t->each == ROW) UNROLLED(b, count) values[b] *= by_row(t->diagonal, at + b * WIDTH);
  else UNROLLED(b, count) values[b] *= by_lane(t->diagonal, at + b * WIDTH);
}

/* y = the sum of the terms. A term with no batch multiplies the sum so far by its diagonal. */
void sum(int64_t count, const term *restrict terms, int64_t size, double *restrict y) {
  int64_t at = 0;
  for (; at + BLOCK * WIDTH <= size; at += BLOCK * WIDTH) {
    vec total[BLOCK] = {0}, part[BLOCK];
    _Pragma("GCC unroll 1") for (const term *t = terms; t < terms + count; t++) {
      if (!t->batch) {
        scale(t, at, BLOCK, total);
        continue;
      }
      UNROLLED(b, BLOCK) part[b] = load(t->batch, at + b * WIDTH);
      scale(t, at, BLOCK, part);
      UNROLLED(b, BLOCK) total[b] += t->weight * part[b];
    }
    UNROLLED(b, BLOCK) *(vec *)(y + at + b * WIDTH) = total[b];
  }
  for (; at < size; at++) {
    double total = 0;
    for (const term *t = terms; t < terms + count; t++)
      total = t->batch ? total + t->weight * (t->batch[at] * factor(t, at)) : total * factor(t, at);
    y[at] = total;
  }
}

/* Each lane's dot product of x with one term, whose weight is ignored. */
void dots(const term *restrict t, int64_t size, const double *restrict x, double *restrict result) {
  vec total[PERIOD / WIDTH] = {0}, part[PERIOD / WIDTH];
  int64_t at = 0;
  for (; at + PERIOD <= size; at += PERIOD) {
    UNROLLED(b, PERIOD / WIDTH) part[b] = load(t->batch, at + b * WIDTH);
    scale(t, at, PERIOD / WIDTH, part);
    UNROLLED(b, PERIOD / WIDTH) total[b] += part[b] * load(x, at + b * WIDTH);
  }
  FOR(l, LANES) result[l] = 0;
  FOR(i, PERIOD) result[i % LANES] += total[i / WIDTH][i % WIDTH];
  for (; at < size; at++) result[at % LANES] += t->batch[at] * factor(t, at) * x[at];
}

/* Add to y the term, with its batch first multiplied by a block at each of some nodes. A node's
   `size` rows follow each other, and its block has `sets` values for each entry: 1 or LANES. y may
   be the term's batch. */
void couple(const term *restrict t, int64_t nodes, int64_t size, int64_t sets,
            const int64_t *restrict rows, const double *restrict blocks, double *y) {
  FOR(n, nodes) {
    const int64_t first = rows[n * size] * LANES;
    double product[3][LANES] = {0};
    FOR(i, size) FOR(j, size) {
      const double *entry = blocks + ((n * size + i) * size + j) * sets;
      const double *x = t->batch + first + j * LANES;
      if (sets > 1) FOR(l, LANES) product[i][l] += entry[l] * x[l];
      else FOR(l, LANES) product[i][l] += *entry * x[l];
    }
    FOR(i, size) FOR(l, LANES) {
      const int64_t at = first + i * LANES + l;
      y[at] += t->weight * factor(t, at) * product[i][l];
    }
  }
}
