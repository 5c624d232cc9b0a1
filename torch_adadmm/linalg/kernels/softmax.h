/* The softmax loss, as in objectives/softmax.py. Predictions and residuals have a row of k classes for each row. */

/* log(1 + u) for u ≥ 0 */
INLINE double log_of_one_plus(double u) {
    double halvings = 0;
    for (; u > 1 && halvings < 64; halvings++) u = (u - 1) / 2;
    return log_one_plus(u) + halvings * 0.6931471805599453;
}

/* Adds `shift` to t, and sets r = weight·(p − the indicator of y). `sums` gains the loss, the tangent's offset, and
   each class's Σr. The likeliest class is kept apart, so that a probability near 1 keeps its digits. */
KERNEL softmax_residuals(count m, count k, const double *restrict shift, double *restrict t, const count *restrict y,
                         const double *restrict weights, double *restrict r, double *restrict sums) {
    for (count i = 0; i < m; i++, t += k, r += k) {
        count best = 0;
        double top = -INFINITY, others = 0, behind = 0;
        for (count c = 0; c < k; c++)
            if ((t[c] += shift[c]) > top) top = t[c], best = c;
#pragma omp simd
        for (count c = 0; c < k; c++) r[c] = exp_minus(top - t[c]);
        r[best] = 0;
#pragma omp simd reduction(+ : others, behind)
        for (count c = 0; c < k; c++) others += r[c], behind += r[c] * (top - t[c]);
        const double log_total = log_of_one_plus(others), share = weights[i] / (1 + others);
        r[best] = 1;
        r[y[i]] = y[i] == best ? -others : r[y[i]] - (1 + others);
        sums[0] += weights[i] * (log_total + (top - t[y[i]]));
        sums[1] += weights[i] * log_total + share * behind;
#pragma omp simd
        for (count c = 0; c < k; c++) sums[2 + c] += r[c] *= share;
    }
}

#define STRIP 64 /* columns that are transposed at a time */

/* w = (x·scale)ᵀ, and shift −= (x·scale)·center, for an x with a row of n for each class */
KERNEL by_columns(count k, count n, const double *restrict x, const double *restrict scale,
                  const double *restrict center, double *restrict w, double *restrict shift) {
    for (count left = 0; left < n; left += STRIP)
        for (count c = 0; c < k; c++) {
            double sum = 0;
            for (count j = left; j < n && j < left + STRIP; j++)
                sum += center[j] * (w[j * k + c] = x[c * n + j] * scale[j]);
            shift[c] -= sum;
        }
}

/* The way back: out = (slopeᵀ − totals·center)·scale. It leaves `slope` at 0 for the next pass. */
KERNEL by_classes(count k, count n, double *restrict slope, const double *restrict scale,
                  const double *restrict center, const double *restrict totals, double *restrict out) {
    for (count left = 0; left < n; left += STRIP) {
        const count right = left + STRIP < n ? left + STRIP : n;
        for (count c = 0; c < k; c++)
            for (count j = left; j < right; j++) out[c * n + j] = (slope[j * k + c] - totals[c] * center[j]) * scale[j];
        memset(slope + left * k, 0, (right - left) * k * sizeof *slope);
    }
}
