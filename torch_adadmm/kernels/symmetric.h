/* Work on a dense symmetric matrix. */

#define TILE 16

/* Turns the upper triangle of [X, 1]ᵀW[X, 1] into the whole of AᵀWA, for A = [(X − center)·scale, 1].
   `sums` is room for n numbers. */
KERNEL center_gram(count n, const double *restrict center, const double *restrict scale, double *restrict sums,
                   double *restrict gram) {
    const count side = n + 1;
    const double total = gram[n * side + n];
    for (count i = 0; i < n; i++) sums[i] = gram[i * side + n] - 0.5 * total * center[i];
    for (count i = 0; i < n; i++) {
        double *row = gram + i * side;
        for (count j = i; j < n; j++)
            row[j] = (row[j] - center[i] * sums[j] - sums[i] * center[j]) * (scale[i] * scale[j]);
        row[n] = (row[n] - total * center[i]) * scale[i];
    }
    for (count top = 0; top < side; top += TILE)
        for (count j = top + 1; j < side; j++)
            for (count i = top; i < j && i < top + TILE; i++) gram[j * side + i] = gram[i * side + j];
}

/* Coordinate descent on ½xᵀQx − c·x + Σ l1ⱼ·|xⱼ| within a box. `gradient` is Qx − c, and is kept so.
   It stops once the decrease still to come, judged by how the sweeps' gains fall, is `tol` of that so far.
   `left` counts the sweeps down, and is negative if they ran out. */
KERNEL descend(count n, const double *restrict q, const double *restrict l1, const double *restrict lower,
               const double *restrict upper, double tol, count *restrict left, double *restrict x,
               double *restrict gradient) {
    double total = 0, before = 0;
    while ((*left)-- > 0) {
        double gain = 0;
        for (count j = 0; j < n; j++) {
            const double *row = q + j * n, pull = x[j] * row[j] - gradient[j];
            const double shrunk = pull > l1[j] ? pull - l1[j] : pull < -l1[j] ? pull + l1[j] : 0;
            const double loose = shrunk / row[j];
            const double best = loose < lower[j] ? lower[j] : loose > upper[j] ? upper[j] : loose, move = best - x[j];
            if (move == 0) continue;
            x[j] = best;
            gain += move * move * row[j];
            for (count i = 0; i < n; i++) gradient[i] += move * row[i];
        }
        total += gain;
        if (gain == 0 || (gain < before && gain * gain <= tol * total * (before - gain))) return;
        before = gain;
    }
}
