/* The master's problem, argmin ½xᵀQx − c·x + Σ l1ⱼ·|xⱼ| within a box, as in subproblems/active_set.py.
   `gradient` is Qx − c, and is kept so. */

#define QUADRATIC                                                                                          \
    count n, const double *restrict q, const double *restrict l1, const double *restrict lower,            \
        const double *restrict upper, double *restrict x, double *restrict gradient
#define SAME_QUADRATIC n, q, l1, lower, upper, x, gradient
#define IS_FREE(j) ((x[j] != 0 || l1[j] == 0) && lower[j] < x[j] && x[j] < upper[j])

#define DELETIONS_IN_A_FACTOR(size) ((size) / 24)
typedef void Potrf(const char *triangle, int *size, double *matrix, int *stride, int *failed);

INLINE double dot(count n, const double *restrict a, const double *restrict b) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (count i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* Sets xⱼ, and returns the square of the move in the norm of Q. */
INLINE double move_to(QUADRATIC, count j, double target) {
    const double *row = q + j * n, move = target - x[j];
    if (move == 0) return 0;
    x[j] = target;
    for (count i = 0; i < n; i++) gradient[i] += move * row[i];
    return move * move * row[j];
}

INLINE double move_to_best(QUADRATIC, count j) {
    const double curvature = q[j * n + j], pull = x[j] * curvature - gradient[j];
    const double loose = (pull > l1[j] ? pull - l1[j] : pull < -l1[j] ? pull + l1[j] : 0) / curvature;
    return move_to(SAME_QUADRATIC, j, loose < lower[j] ? lower[j] : loose > upper[j] ? upper[j] : loose);
}

/* Coordinate descent. It stops once the decrease still to come, judged by how the sweeps' gains fall, is `tol` of
   that so far. `left` counts the sweeps down, and is negative if they ran out. */
KERNEL descend(QUADRATIC, double tol, count *restrict left) {
    double total = 0, before = 0;
    while ((*left)-- > 0) {
        double gain = 0;
        for (count j = 0; j < n; j++) gain += move_to_best(SAME_QUADRATIC, j);
        total += gain;
        if (gain == 0 || (gain < before && gain * gain <= tol * total * (before - gain))) return;
        before = gain;
    }
}

/* Takes a row and its column out of the k × k factor U, by Givens rotations, and closes the gaps. */
INLINE void delete_from_factor(count k, count gone, double *u) {
    double *spare = u + gone * k;
    for (count a = gone + 1; a < k; a++) {
        double *row = u + a * k;
        const double length = sqrt(row[a] * row[a] + spare[a] * spare[a]), c = row[a] / length, s = spare[a] / length;
#pragma omp simd
        for (count b = a; b < k; b++) {
            const double kept = row[b];
            row[b] = c * kept + s * spare[b], spare[b] = c * spare[b] - s * kept;
        }
    }
    for (count a = 0; a < k - 1; a++) {
        const double *from = u + (a + (a >= gone)) * k;
        double *to = u + a * (k - 1);
        const count split = a < gone ? gone : a;
        memmove(to + a, from + a, (split - a) * sizeof *u);
        memmove(to + split, from + split + 1, (k - 1 - split) * sizeof *u);
    }
}

/* Where a few coordinates have left the face and none has joined, that costs far less than a new factor. */
INLINE void shrink_face(QUADRATIC, count *restrict face, double *restrict u) {
    count *free = face + 1, now = 0, staying = 0;
    for (count j = 0; j < n; j++) now += IS_FREE(j);
    for (count a = 0; a < *face; a++) staying += IS_FREE(free[a]);
    if (staying < now || DELETIONS_IN_A_FACTOR(now) < *face - now) return;
    for (count a = *face; a--;)
        if (!IS_FREE(free[a])) {
            delete_from_factor((*face)--, a, u);
            memmove(free + a, free + a + 1, (*face - a) * sizeof *free);
        }
}

/* Lists the free coordinates in `face`, after their number, and leaves in `u` the U of UᵀU = their block of Q.
   Both are kept from the last call. */
INLINE void factor_face(QUADRATIC, Potrf *potrf, count *restrict face, double *restrict u) {
    count *free = face + 1;
    int k = 0, same = 1, failed = 1;
    shrink_face(SAME_QUADRATIC, face, u);
    for (count j = 0; j < n; j++)
        if (IS_FREE(j)) same &= free[k] == j, free[k++] = j;
    same &= *face == k, *face = k;
    for (double damping = 0; k && !same && failed && damping < 0.01; damping = damping ? 1e3 * damping : 1e-12) {
        for (count a = 0; a < k; a++) {
            for (count b = a; b < k; b++) u[a * k + b] = q[free[a] * n + free[b]];
            u[a * k + a] *= 1 + damping;
        }
        potrf("L", &k, u, &k, &failed);
    }
}

/* Descends between the kinks, and returns 1 if it reached the least point there. `room` holds 5n numbers. */
INLINE int newton_step(QUADRATIC, count k, const count *restrict free, const double *restrict u, double *room) {
    double *slope = room, *direction = room + n, *kink = room + 2 * n, *reach = room + 3 * n, *step = room + 4 * n;
    for (count a = 0; a < k; a++) {
        slope[a] = gradient[free[a]] + copysign(l1[free[a]], x[free[a]]);
        direction[a] = -slope[a];
    }
    for (count a = 0; a < k; a++) {
        const double known = direction[a] /= u[a * k + a];
        for (count b = a + 1; b < k; b++) direction[b] -= known * u[a * k + b];
    }
    for (count a = k; a--;)
        direction[a] = (direction[a] - dot(k - a - 1, u + a * k + a + 1, direction + a + 1)) / u[a * k + a];

    double first = 1;
    for (count a = 0; a < k; a++) {
        const count j = free[a];
        kink[a] = direction[a] > 0 ? upper[j] : lower[j];
        if (l1[j] > 0 && (x[j] > 0 ? kink[a] < 0 : kink[a] > 0)) kink[a] = 0;
        reach[a] = direction[a] != 0 ? (kink[a] - x[j]) / direction[a] : INFINITY;
        first = reach[a] < first ? reach[a] : first;
    }
    const double safe_change = first * (1 - first / 2) * dot(k, slope, direction), longer[] = {1, 0.3, 0.1};
    double length = first;
    for (int trial = 0; trial < 3 && length == first && longer[trial] > first; trial++) {
        for (count a = 0; a < k; a++) step[a] = (reach[a] < longer[trial] ? reach[a] : longer[trial]) * direction[a];
        double change = dot(k, slope, step);
        for (count a = 0; a < k; a++) {
            const double image = dot(k - a, u + a * k + a, step + a);
            change += 0.5 * image * image;
        }
        if (change < safe_change) length = longer[trial];
    }
    for (count a = 0; a < k; a++)
        move_to(SAME_QUADRATIC, free[a], reach[a] <= length ? kink[a] : x[free[a]] + length * direction[a]);
    return !(first < 1);
}

/* The exact answer, unless it takes more than `faces` changes of the free coordinates. */
KERNEL settle(QUADRATIC, const double *restrict noise, count faces, Potrf *potrf, count *restrict face,
              double *restrict u, double *restrict room) {
    for (count visited = 0; visited < faces; visited++) {
        int entered = !visited;
        for (count j = 0; j < n; j++) {
            const int up = x[j] < upper[j] && (x[j] < 0 ? l1[j] : -l1[j]) - gradient[j] > noise[j];
            const int down = x[j] > lower[j] && (x[j] > 0 ? l1[j] : -l1[j]) + gradient[j] > noise[j];
            if ((up || down) && !IS_FREE(j)) entered = 1, move_to_best(SAME_QUADRATIC, j);
        }
        if (!entered) return;
        for (count steps = 0; steps <= n; steps++) { /* each short step puts a coordinate on a kink */
            factor_face(SAME_QUADRATIC, potrf, face, u);
            if (newton_step(SAME_QUADRATIC, *face, face + 1, u, room)) break;
        }
    }
}

/* `settle` for k problems, one after another in each array but the box's. */
void settle_each(count k, QUADRATIC, const double *restrict noise, count faces, Potrf *potrf, count *restrict face,
                 double *restrict u, double *restrict room) {
    for (; k--; q += n * n, l1 += n, x += n, gradient += n, noise += n) {
        *face = 0;
        settle(SAME_QUADRATIC, noise, faces, potrf, face, u, room);
    }
}

/* k problems on one Q, each with the weights l1 and l2 times its own factor. `gradient` includes that ridge. Each gets
   coordinate descent, and `settle` if its sweeps run out. Q is written to only for a ridge. `room` holds 8n numbers. */
void descend_each(count k, count n, double *q, const double *unit_l1, const double *lower, const double *upper, double *x,
                  double *gradient, const double *l2, const double *factors, double tol, count sweeps, double rounding,
                  count faces, Potrf *potrf, count *face, double *u, double *room) {
    double *l1 = room + 5 * n, *noise = room + 6 * n, *diagonal = room + 7 * n;
    for (count j = 0; j < n; j++) diagonal[j] = q[j * n + j];
    for (; k--; x += n, gradient += n, factors++) {
        for (count j = 0; j < n; j++) {
            l1[j] = *factors * unit_l1[j];
            if (l2[j] > 0) q[j * n + j] = diagonal[j] + *factors * l2[j];
            noise[j] = rounding * (fabs(gradient[j]) + l1[j]);
        }
        count left = sweeps;
        descend(SAME_QUADRATIC, tol, &left);
        if (left < 0) *face = 0, settle(SAME_QUADRATIC, noise, faces, potrf, face, u, room);
    }
}
