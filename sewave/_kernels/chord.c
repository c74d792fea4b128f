/* The chord method of a small model, for BLOCK lanes at a time, which stay in the nearest cache.

   A batch has ROWS rows. The drift's kernel has INPUTS inputs, stacked here in STACKED rows. */
typedef void kernel(int64_t, const void *, const void *, const void *, const void *, const void *,
                    const void *, const void *, const void *, const double *, int64_t, vec **);
typedef struct {
  kernel *assemble;
  int64_t cells;
  const void *tables[8];
} drift;

/* weight f(input + rate du), as in Python's Stage. Inputs other than u and v have the rate 0. */
typedef struct {
  double weight;
  const double *constants;
  double *force;
  struct {
    const double *batch;
    double rate;
  } inputs[INPUTS];
} stage;

#define VECS (BLOCK / WIDTH)
typedef union {
  vec vecs[VECS];
  double lane[BLOCK];
} row;

INLINE void gather(row *to, const double *batch, int64_t rows, int64_t lanes) {
  FOR(r, rows) __builtin_memcpy(to + r, batch + r * lanes, sizeof(row));
}

INLINE void scatter(double *batch, const row *from, int64_t lanes) {
  FOR(r, ROWS) __builtin_memcpy(batch + r * lanes, from + r, sizeof(row));
}

INLINE void product(row *restrict y, const double *matrix, const row *restrict x) {
  FOR(r, ROWS) UNROLLED(l, VECS) {
    vec sum = {0};
    FOR(c, ROWS) sum += matrix[r * ROWS + c] * x[c].vecs[l];
    y[r].vecs[l] = sum;
  }
}

INLINE void force_of(row *force, const drift *f, const stage *s, const row *inputs, const row *du) {
  row moved[STACKED];
  vec *batches[READS + 1];
  FOR(k, INPUTS) FOR(r, (int)FIRST[k + 1] - (int)FIRST[k]) UNROLLED(l, VECS) {
    const int at = (int)FIRST[k] + r;
    moved[at].vecs[l] = inputs[at].vecs[l];
    if (s->inputs[k].rate) moved[at].vecs[l] += s->inputs[k].rate * du[r].vecs[l];
  }
  UNROLLED(k, READS) batches[k] = moved[(int)READ[k]].vecs;
  batches[READS] = force->vecs;
  __builtin_memset(force, 0, ROWS * sizeof(row));
  const void *const *t = f->tables;
  f->assemble(f->cells, t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], s->constants, VECS, batches);
}

#pragma GCC optimize("tree-vectorize", "no-trapping-math")
/* Iterate du -> inverse (known + stages), from inverse start. The test of each lane is Chord's. */
void iterate(int64_t lanes, const drift *f, const double *inverse, int64_t count, const stage *stages,
             const double *known, const double *start, const double *u, double *solution,
             char *failed) {
  for (int64_t first = 0; first < lanes; first += BLOCK) {
    row inputs[count][STACKED], forces[count][ROWS], own[ROWS], right[ROWS], du[ROWS], image[ROWS];
    row floor = {0}, previous = {0};
    int64_t idle[BLOCK] = {0}, lost[BLOCK] = {0};
    FOR(s, count) FOR(k, INPUTS) gather(inputs[s] + (int)FIRST[k], stages[s].inputs[k].batch + first,
                                        (int)FIRST[k + 1] - (int)FIRST[k], lanes);
    gather(right, u + first, ROWS, lanes);
    FOR(r, ROWS) UNROLLED(l, VECS) floor.vecs[l] += right[r].vecs[l] * right[r].vecs[l];
    FOR(l, BLOCK) floor.lane[l] = ROUND_OFF * sqrt(floor.lane[l]);
    gather(own, known + first, ROWS, lanes);
    gather(right, start + first, ROWS, lanes);
    product(du, inverse, right);

    for (int64_t iteration = 0, busy = 1; busy; iteration++) {
      __builtin_memcpy(right, own, sizeof own);
      FOR(s, count) {
        force_of(forces[s], f, stages + s, inputs[s], du);
        FOR(r, ROWS) UNROLLED(l, VECS) right[r].vecs[l] += stages[s].weight * forces[s][r].vecs[l];
      }
      product(image, inverse, right);
      row gap = {0}, scale = {0};
      FOR(r, ROWS) UNROLLED(l, VECS) {
        const vec value = image[r].vecs[l], difference = du[r].vecs[l] - value;
        gap.vecs[l] += difference * difference;
        scale.vecs[l] += value * value;
      }
      busy = 0;
      FOR(l, BLOCK) { /* with no branch, so that it runs on vectors */
        const double size = sqrt(gap.lane[l]), ratio = size / previous.lane[l];
        const double slow = ratio < 0.5 ? ratio : 0.5, rate = slow > FASTEST ? slow : FASTEST;
        const double tolerance = TOLERANCE * sqrt(scale.lane[l]) + floor.lane[l];
        const int64_t finite = size + tolerance < INFINITY;
        const int64_t done = finite & (rate * size <= (1 - rate) * tolerance);
        const int64_t hopeful = finite & (!iteration | (ratio < SLOWEST)) & (iteration < MOST);
        lost[l] |= (1 - idle[l]) & (1 - done) & (1 - hopeful);
        idle[l] |= done | (1 - hopeful);
        busy |= 1 - idle[l];
        previous.lane[l] = size;
      }
      /* An idle lane stays put, so each pass gives it the same image and forces again. */
      FOR(r, ROWS) FOR(l, BLOCK) {
        const double old = du[r].lane[l], new = image[r].lane[l];
        du[r].lane[l] = idle[l] ? old : new;
      }
    }
    FOR(l, BLOCK) failed[first + l] = lost[l];
    scatter(solution + first, image, lanes);
    FOR(s, count) scatter(stages[s].force + first, forces[s], lanes);
  }
}
