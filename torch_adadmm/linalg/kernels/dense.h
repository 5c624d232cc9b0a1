/* X has m rows of n adjacent entries, and its rows start `stride` entries apart. */
#define DENSE count m, count n, count stride, const REAL *restrict x

/* Four rows at a time share each load and store of the vector. The last row stands in for those past the end. */
#define FOUR_ROWS(i)                                                                                   \
    const count i1 = i + 1 < m ? i + 1 : i, i2 = i + 2 < m ? i + 2 : i, i3 = i + 3 < m ? i + 3 : i;    \
    const REAL *a = x + i * stride, *b = x + i1 * stride, *c = x + i2 * stride, *d = x + i3 * stride

/* out = X·w, for each of k vectors */
KERNEL NAME(dense_times)(DENSE, count k, const double *restrict ws, double *restrict outs) {
    for (count i = 0; i < m; i += 4) {
        FOUR_ROWS(i);
        for (count v = 0; v < k; v++) {
            const double *w = ws + v * n;
            double *out = outs + v * m, sa = 0, sb = 0, sc = 0, sd = 0;
#pragma omp simd reduction(+ : sa, sb, sc, sd)
            for (count j = 0; j < n; j++) {
                sa += a[j] * w[j];
                sb += b[j] * w[j];
                sc += c[j] * w[j];
                sd += d[j] * w[j];
            }
            out[i3] = sd, out[i2] = sc, out[i1] = sb, out[i] = sa;
        }
    }
}

/* out += Xᵀ·r, for each of k vectors */
KERNEL NAME(dense_transposed_times)(DENSE, count k, const double *restrict rs, double *restrict outs) {
    for (count i = 0; i < m; i += 4) {
        FOUR_ROWS(i);
        for (count v = 0; v < k; v++) {
            const double *r = rs + v * m;
            const double ra = r[i], rb = i1 > i ? r[i1] : 0, rc = i2 > i ? r[i2] : 0, rd = i3 > i ? r[i3] : 0;
            double *out = outs + v * n;
#pragma omp simd
            for (count j = 0; j < n; j++) out[j] += (ra * a[j] + rb * b[j]) + (rc * c[j] + rd * d[j]);
        }
    }
}

/* first += Σ weight·(x − pivot), and second += Σ weight·(x − pivot)² */
KERNEL NAME(dense_sums)(DENSE, const double *restrict weights, const double *restrict pivot, double *restrict first,
                        double *restrict second) {
    for (count i = 0; i < m; i++) {
#pragma omp simd
        for (count j = 0; j < n; j++) {
            const double away = x[i * stride + j] - pivot[j];
            first[j] += weights[i] * away;
            second[j] += weights[i] * away * away;
        }
    }
}

/* out = Σⱼ scaleⱼ·(xⱼ − centerⱼ)², for each row */
KERNEL NAME(dense_row_sizes)(DENSE, const double *restrict center, const double *restrict scale, double *restrict out) {
    for (count i = 0; i < m; i++) {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (count j = 0; j < n; j++) {
            const double away = x[i * stride + j] - center[j];
            sum += scale[j] * away * away;
        }
        out[i] = sum;
    }
}

/* out = root·[x − center, 1] for k chosen rows and `width` columns, in double precision or in single.
   Without a list of columns it takes them all. */
KERNEL NAME(dense_block)(DENSE, count k, const count *restrict rows, count width, const count *restrict columns,
                         const double *restrict roots, const double *restrict center, count single,
                         void *restrict out) {
#define FILL(TYPE, column)                                                               \
    for (count i = 0; i < k; i++) {                                                      \
        const REAL *row = x + rows[i] * stride;                                          \
        TYPE *to = (TYPE *)out + i * (width + 1);                                        \
        for (count j = 0; j < width; j++) to[j] = roots[i] * (row[column] - center[j]);  \
        to[width] = roots[i];                                                            \
    }
    if (single && columns) FILL(float, columns[j])
    else if (single) FILL(float, j)
    else if (columns) FILL(double, columns[j])
    else FILL(double, j)
}

void NAME(dense_pass)(DENSE, PASS) {
    const count fitting = 4 + 8192 / (n + 1) / 4 * 4, height = fitting < BLOCK ? fitting : BLOCK;
    double r[BLOCK];
    for (count i = 0; i < m; i += height) {
        const count rows = m - i < height ? m - i : height;
        NAME(dense_times)(rows, n, stride, x + i * stride, 1, w, t + i);
        residuals(kind, rows, shift, t + i, y + i, weights + i, r, sums);
        NAME(dense_transposed_times)(rows, n, stride, x + i * stride, 1, r, out);
    }
}
