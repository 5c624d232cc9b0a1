/* The commonest losses, as in losses/. They use no library call, so their loops become vector instructions. */

#define INLINE static inline __attribute__((always_inline))
#define BLOCK 256 /* the most rows that are in flight between the two products of a pass */

enum { SQUARED, LOGISTIC, SQUARED_HINGE };

/* exp(−x) for x ≥ 0, as 2ᵏ·exp(r) with |r| ≤ log(2)/2. Below 1e-304 it is 0. */
INLINE double exp_minus(double x) {
    const double rounder = 0x1.8p52, shifted = rounder - x * 1.4426950408889634, k = shifted - rounder;
    const double r = (-x - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33;
    double sum = 1, power;
#pragma GCC unroll 13
    for (int term = 13; term > 0; term--) sum = 1 + sum * r * (1.0 / term);
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, 8);
    return x > 700 ? 0 : sum * power;
}

/* log(1 + u) for 0 ≤ u ≤ 1, by the series of artanh about 1 or about 2 */
INLINE double log_one_plus(double u) {
    const int high = u > 0.4142;
    const double s = (high ? u - 1 : u) / (high ? u + 3 : u + 2);
    double sum = 0;
#pragma GCC unroll 11
    for (int term = 21; term > 0; term -= 2) sum = 1.0 / term + sum * (s * s);
    return 2 * s * sum + (high ? 0.6931471805599453 : 0);
}

#define OVER_ROWS(...)                                             \
    _Pragma("omp simd reduction(+ : value, offset, total)")        \
    for (count i = 0; i < m; i++) {                                \
        double loss, slope;                                        \
        t[i] += shift;                                             \
        __VA_ARGS__;                                               \
        r[i] = weights[i] * slope;                                 \
        value += weights[i] * loss;                                \
        offset += weights[i] * (loss - slope * t[i]);              \
        total += r[i];                                             \
    }

/* Adds `shift` to t, sets r = weight·loss′(t), and adds the loss, its tangent's offset and Σr to `sums`. */
KERNEL residuals(count kind, count m, double shift, double *restrict t, const double *restrict y,
                 const double *restrict weights, double *restrict r, double *restrict sums) {
    double value = 0, offset = 0, total = 0;
    if (kind == SQUARED) {
        OVER_ROWS(slope = t[i] - y[i], loss = 0.5 * slope * slope)
    } else if (kind == LOGISTIC) {
        OVER_ROWS(const double error = -y[i] * t[i], odds = exp_minus(fabs(error));
                  loss = log_one_plus(odds) + (error > 0 ? error : 0);
                  slope = -y[i] * (error > 0 ? 1 : odds) / (1 + odds))
    } else {
        OVER_ROWS(const double shortfall = y[i] * t[i] > 1 ? 0 : 1 - y[i] * t[i];
                  loss = shortfall * shortfall, slope = -2 * y[i] * shortfall)
    }
    sums[0] += value, sums[1] += offset, sums[2] += total;
}

/* The second derivative of the logistic loss, with its safe curvature far on the wrong side */
KERNEL logistic_curvatures(count m, const double *restrict t, const double *restrict y, double *restrict out) {
#pragma omp simd
    for (count i = 0; i < m; i++) {
        const double odds = exp_minus(fabs(t[i])), likely = 1 / (1 + odds), unlikely = odds * likely;
        const double least = y[i] * t[i] < 0 ? 0.35 / (1 + fabs(t[i])) : 0;
        out[i] = (unlikely > least ? unlikely : least) * likely;
    }
}

/* A pass: t = X·w + shift, then the residuals r, then out += Xᵀ·r while those rows are still in the cache. */
#define PASS count kind, const double *w, double shift, const double *y, const double *weights, double *t, \
             double *sums, double *out
