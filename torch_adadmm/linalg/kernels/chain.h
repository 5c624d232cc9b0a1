/* The prox of total variation on a chain. linalg/chain.py has the method, and the twin. */

typedef struct {
    double stiffness, pull, l1;
    count next; /* the sums reach up to this coordinate */
} Span;

typedef struct {
    double left, flow;
    count first;
} Piece;

static inline double clipped(double v, double low, double high) { return v < low ? low : v > high ? high : v; }

/* Where the derivative on a piece, at coordinate j, reaches a level */
static inline double crossing(Span *spans, const Piece *piece, count j, double level) {
    double stiffness = 0, pull = level - piece->flow, l1 = 0;
    for (count k = piece->first; k <= j; k = spans[k].next) {
        Span *span = spans + k;
        if (span->next <= j) {
            const Span after = spans[span->next];
            *span = (Span){span->stiffness + after.stiffness, span->pull + after.pull, span->l1 + after.l1, after.next};
        }
        stiffness += span->stiffness, pull += span->pull, l1 += span->l1;
    }
    const double excess = pull - clipped(pull, -l1, l1);
    return excess == 0 ? 0 : excess / stiffness;
}

/* `spans` is room for n, `pieces` for 2n + 2, and `highs` for n numbers. */
void solve_chain(count n, const double *stiffness, const double *pull, const double *l1, const double *links,
                 const double *lower, const double *upper, Span *spans, Piece *pieces, double *highs, double *z) {
    Piece *head = pieces + n, *tail = head;
    head[0] = (Piece){-INFINITY, 0, 0}, head[1].left = INFINITY;
    for (count j = 0; j < n; j++) {
        double low, high;
        spans[j] = (Span){stiffness[j], pull[j], l1[j], j + 1};
        for (;; head++) {
            low = clipped(crossing(spans, head, j, -links[j]), lower[j], upper[j]);
            if (head == tail || (low < head[1].left && head->left < head[1].left)) break;
        }
        z[j] = head->left = clipped(low, head->left, head[1].left);
        for (;; tail--) {
            high = clipped(crossing(spans, tail, j, links[j]), lower[j], upper[j]);
            if (head == tail || (high > tail->left && tail->left < tail[1].left)) break;
        }
        highs[j] = clipped(high, tail->left, tail[1].left);
        *--head = (Piece){-INFINITY, -links[j], j + 1};
        *++tail = (Piece){highs[j], links[j], j + 1};
        tail[1].left = INFINITY;
    }
    double after = 0;
    for (count j = n - 1; j >= 0; j--) after = z[j] = clipped(after, z[j], highs[j]);
}
