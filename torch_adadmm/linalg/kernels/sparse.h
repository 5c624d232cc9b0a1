/* X is m × n in CSR form. The columns of a row ascend, and none repeats. */
#define CSR count m, count n, const int32_t *restrict starts, const int32_t *restrict columns, const REAL *restrict x

/* out = X·w. Two sums hide the latency of an addition. */
void NAME(csr_times)(CSR, const double *restrict w, double *restrict out) {
    for (count i = 0; i < m; i++) {
        double even = 0, odd = 0;
        count e = starts[i];
        for (; e + 1 < starts[i + 1]; e += 2) {
            even += x[e] * w[columns[e]];
            odd += x[e + 1] * w[columns[e + 1]];
        }
        out[i] = even + (e < starts[i + 1] ? odd + x[e] * w[columns[e]] : odd);
    }
}

/* out += Xᵀ·r */
void NAME(csr_transposed_times)(CSR, const double *restrict r, double *restrict out) {
    for (count i = 0; i < m; i++) {
        const double residual = r[i];
        const count end = starts[i + 1];
        count e = starts[i];
        for (; e + 1 < end; e += 2) {
            const double one = out[columns[e]] + residual * x[e], two = out[columns[e + 1]] + residual * x[e + 1];
            out[columns[e]] = one, out[columns[e + 1]] = two;
        }
        if (e < end) out[columns[e]] += residual * x[e];
    }
}

/* Both products for k vectors. Four of them, side by side in `room`, cost no more than one. */
KERNEL NAME(csr_times_stack)(CSR, count k, const double *restrict w, Four *restrict room, double *restrict out) {
    for (; k > 0; k -= 4, w += 4 * n, out += 4 * m) {
        for (count j = 0; j < n; j++) room[j] = GATHER(w + j, n, k);
        for (count i = 0; i < m; i++) {
            Four sum = {0};
            for (count e = starts[i]; e < starts[i + 1]; e++) sum += (double)x[e] * room[columns[e]];
            for (count v = 0; v < 4 && v < k; v++) out[v * m + i] = sum[v];
        }
    }
}

KERNEL NAME(csr_transposed_times_stack)(CSR, count k, const double *restrict r, Four *restrict room,
                                        double *restrict out) {
    for (; k > 0; k -= 4, r += 4 * m, out += 4 * n) {
        memset(room, 0, n * sizeof *room);
        for (count i = 0; i < m; i++) {
            const Four four = GATHER(r + i, m, k);
            const count end = starts[i + 1];
            for (count e = starts[i]; e < end; e++) room[columns[e]] += (double)x[e] * four;
        }
        for (count v = 0; v < 4 && v < k; v++)
            for (count j = 0; j < n; j++) out[v * n + j] = room[j][v];
    }
}

/* Each column's `sums` start as (0, 0, 0, pivot). They end with Σ weight·(x − pivot) and Σ weight·(x − pivot)², in which
   the entries that are not stored count too, and with the weight of those that are. A column without gaps adds that up
   in the order of `total`, so the two are equal. */
KERNEL NAME(csr_sums)(CSR, const double *restrict weights, Four *restrict sums) {
    double total = 0;
    for (count i = 0; i < m; i++) {
        const double weight = weights[i];
        const count end = starts[i + 1];
        total += weight;
        for (count e = starts[i]; e < end; e++) {
            const Four held = sums[columns[e]];
            const double away = x[e] - held[3];
            sums[columns[e]] = held + (Four){weight * away, weight * away * away, weight, 0};
        }
    }
    for (count j = 0; j < n; j++) {
        const double pivot = sums[j][3], missing = total - sums[j][2];
        sums[j][0] -= missing * pivot;
        sums[j][1] += missing * pivot * pivot;
    }
}

/* out = Σⱼ scaleⱼ·xⱼ², for each row */
void NAME(csr_row_squares)(CSR, const double *restrict scale, double *restrict out) {
    for (count i = 0; i < m; i++) {
        double sum = 0;
        for (count e = starts[i]; e < starts[i + 1]; e++) sum += (double)x[e] * x[e] * scale[columns[e]];
        out[i] = sum;
    }
}

/* out += the upper triangle of [X, 1]ᵀ·W·[X, 1] */
KERNEL NAME(csr_gram)(CSR, const double *restrict weights, double *restrict out) {
    double total = 0;
    for (count i = 0; i < m; i++) {
        if (weights[i] == 0) continue;
        total += weights[i];
        const count end = starts[i + 1];
        count e = starts[i];
        for (; e + 3 < end; e += 4) { /* four rows of the result share each load of an entry */
            double *rows[4], scaled[4];
#pragma GCC unroll 4
            for (int r = 0; r < 4; r++) {
                rows[r] = out + columns[e + r] * (n + 1), scaled[r] = weights[i] * x[e + r];
                rows[r][n] += scaled[r];
                for (int above = 0; above <= r; above++) rows[above][columns[e + r]] += scaled[above] * x[e + r];
            }
            for (count f = e + 4; f < end; f++) {
                double sums[4];
                for (int r = 0; r < 4; r++) sums[r] = rows[r][columns[f]] + scaled[r] * x[f];
                for (int r = 0; r < 4; r++) rows[r][columns[f]] = sums[r];
            }
        }
        for (; e < end; e++) {
            double *row = out + columns[e] * (n + 1), scaled = weights[i] * x[e];
            row[n] += scaled;
            for (count f = e; f < end; f++) row[columns[f]] += scaled * x[f];
        }
    }
    out[n * (n + 2)] += total;
}

/* Keeps each column whose `place` is not negative. The outputs need room for one entry more than is kept. */
void NAME(csr_columns)(CSR, const int32_t *restrict place, int32_t *restrict new_starts, int32_t *restrict new_columns,
                       REAL *restrict new_x) {
    count kept = new_starts[0] = 0;
    for (count i = 0; i < m; i++) {
        for (count e = starts[i]; e < starts[i + 1]; e++) { /* writing every entry spares a branch */
            new_columns[kept] = place[columns[e]];
            new_x[kept] = x[e];
            kept += place[columns[e]] >= 0;
        }
        new_starts[i + 1] = kept;
    }
}

void NAME(csr_pass)(CSR, PASS) {
    double r[BLOCK];
    for (count i = 0; i < m; i += BLOCK) {
        const count rows = m - i < BLOCK ? m - i : BLOCK;
        NAME(csr_times)(rows, n, starts + i, columns, x, w, t + i);
        residuals(kind, rows, shift, t + i, y + i, weights + i, r, sums);
        NAME(csr_transposed_times)(rows, n, starts + i, columns, x, r, out);
    }
}

/* A pass for k classes, with w and out as `by_columns` lays them out. `r` is room for k numbers. */
KERNEL NAME(csr_softmax_pass)(CSR, count k, const double *restrict w, const double *shift, const count *y,
                              const double *weights, double *restrict t, double *restrict r, double *sums,
                              double *restrict out) {
    for (count i = 0; i < m; i++, t += k) {
        const count first = starts[i], end = starts[i + 1];
        memset(t, 0, k * sizeof *t);
        count e = first;
        for (; e + 3 < end; e += 4) { /* four entries share each load and store of t */
            const double *a = w + columns[e] * k, *b = w + columns[e + 1] * k;
            const double *c = w + columns[e + 2] * k, *d = w + columns[e + 3] * k;
#pragma omp simd
            for (count v = 0; v < k; v++) t[v] += (x[e] * a[v] + x[e + 1] * b[v]) + (x[e + 2] * c[v] + x[e + 3] * d[v]);
        }
        for (; e < end; e++)
            for (count v = 0; v < k; v++) t[v] += x[e] * w[columns[e] * k + v];
        softmax_residuals(1, k, shift, t, y + i, weights + i, r, sums);
        for (e = first; e < end; e++) {
            double *to = out + columns[e] * k;
#pragma omp simd
            for (count v = 0; v < k; v++) to[v] += x[e] * r[v];
        }
    }
}
