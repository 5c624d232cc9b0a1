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
