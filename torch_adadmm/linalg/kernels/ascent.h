/* One sweep of dual coordinate ascent over the rows, in a random order (Hsieh et al., 2008). */

#ifndef ASCENT
/* All that a step needs of a row, in one line of the cache. objectives/ascent.py lays it out. */
typedef struct { double slope, target, weight, low, high, step, cross, rest; } Row;

/* Centring stays out of w until the sweep ends: `moved` is Σ weight·change, and `shift` is added to each product. */
typedef struct { double shift, moved, reach, violation; } Sweep;

#define ASCENT Row *restrict rows, count due, const int32_t *restrict order, double curvature, \
               const double *restrict steps, double *restrict w, Sweep *restrict sweep
#define LONGEST_REST 10

/* Lists the rows that are due in a random order, and counts them. */
void deal_rows(count m, Row *rows, int32_t *order, uint64_t seed, count *dealt) {
    count due = 0;
    for (count i = 0; i < m; i++) {
        if (rows[i].rest >= 1) {
            rows[i].rest -= 1;
        } else if (rows[i].step > 0) {
            seed = seed * 6364136223846793005u + 1442695040888963407u;
            const count place = (seed >> 32) * (due + 1) >> 32;
            order[due] = order[place], order[place] = i, due++;
        }
    }
    *dealt = due;
}

/* Moves a row's slope, and returns weight·change. A row that is held far beyond its bound rests for some sweeps. */
static inline double ascend(Row *row, double product, double curvature, Sweep *sweep, double *squares, count *moving) {
    const double push = product + sweep->shift + sweep->moved * row->cross - row->target - curvature * row->slope;
    const double wanted = row->slope + row->step * push;
    const double slope = wanted < row->low ? row->low : wanted > row->high ? row->high : wanted;
    const double change = row->weight * (slope - row->slope);
    if (change == 0) {
        row->rest = fabs(push) < LONGEST_REST * sweep->violation ? fabs(push) / sweep->violation : LONGEST_REST;
        return 0;
    }
    *squares += push * push, *moving += 1, row->slope = slope;
    sweep->moved += change, sweep->shift -= change * (sweep->reach - row->cross);
    return change;
}
#endif

KERNEL NAME(csr_ascend)(CSR, ASCENT) {
    double squares = 0;
    count moving = 0;
    for (count k = 0; k < due; k++) {
        if (k + 4 < due) __builtin_prefetch(rows + order[k + 4]), __builtin_prefetch(starts + order[k + 4]);
        if (k + 1 < due) {
            const count next = starts[order[k + 1]], stop = starts[order[k + 1] + 1];
            for (count e = next; e < stop && e < next + 128; e += 8) __builtin_prefetch(x + e);
            for (count e = next; e < stop && e < next + 128; e += 16) __builtin_prefetch(columns + e);
        }
        const count i = order[k], end = starts[i + 1];
        double sums[4] = {0};
        count e = starts[i];
        for (; e + 3 < end; e += 4)
            for (int v = 0; v < 4; v++) sums[v] += x[e + v] * w[columns[e + v]];
        for (; e < end; e++) sums[0] += x[e] * w[columns[e]];
        const double change = ascend(rows + i, sums[0] + sums[1] + sums[2] + sums[3], curvature, sweep, &squares, &moving);
        if (change != 0)
            for (e = starts[i]; e < end; e++) w[columns[e]] -= change * x[e] * steps[columns[e]];
    }
    sweep->violation = sqrt(squares / (moving + 1));
}

KERNEL NAME(dense_ascend)(DENSE, ASCENT) {
    double squares = 0;
    count moving = 0;
    for (count k = 0; k < due; k++) {
        const REAL *row = x + order[k] * stride;
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (count j = 0; j < n; j++) sum += row[j] * w[j];
        const double change = ascend(rows + order[k], sum, curvature, sweep, &squares, &moving);
        if (change != 0)
            for (count j = 0; j < n; j++) w[j] -= change * row[j] * steps[j];
    }
    sweep->violation = sqrt(squares / (moving + 1));
}
