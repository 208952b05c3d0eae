/* ---- The simplex method on kinks --------------------------------------------------------------------------------
 *
 * It minimises a sum of terms, each a convex, piecewise linear function of a . x + offset. An infinite slope is a
 * wall. At a vertex, `size` terms sit on a kink each: they are the basis. Edge j moves term basis[j] at a rate of 1
 * and keeps the others still. A pivot follows the steepest falling edge past as many kinks as pay. While some term is
 * beyond a wall, only the distances beyond walls count.
 *
 * `segment` counts the kinks below a term's value; for a term of the basis, it is the kink that it sits on.
 */

#define ON_KINK 1e-9      /* a value this near to a kink may be counted to either side */
#define FALLING 1e-10     /* the least fall of the cost along an edge that is worth a pivot */
#define ROUND_OFF 1e-13   /* of the gradient's size, on top of that */
#define LEAST_PIVOT 1e-9  /* of a term's size times the edge's: a slower term stands still */
#define FRESH_UPDATES 100 /* after so many, the edges are worked out anew */
#define PATIENCE 20       /* pivots without progress, after which edges take turns, so that none can cycle */
#ifndef DRSLS_MOST_PIVOTS
#define DRSLS_MOST_PIVOTS (200 + 10 * DRSLS_TERMS) /* in one LP; about ten times the most that was seen */
#endif

typedef struct {
    drsls_term *terms;
    double *edges; /* [slot][variable] */
    int *basis, *updates, *moving, size, count;
} program;

static double along(const drsls_term *term, const double *x) {
    return dot(term->a, x + term->first, term->last - term->first);
}

static double slope_of(const drsls_term *term, int segment, int is_outside) {
    double slope = term->slopes[segment];
    return isinf(slope) ? slope : is_outside ? 0 : term->scale * slope;
}

static void exchange(program *lp, int slot, const drsls_term *entering) {
    double *edge = lp->edges + slot * lp->size, rate = 1 / along(entering, edge);
    for (int i = 0; i < lp->size; i++) edge[i] *= rate;
    for (int j = 0; j < lp->size; j++)
        if (j != slot && (rate = along(entering, lp->edges + j * lp->size)) != 0)
            add(lp->edges + j * lp->size, -rate, edge, lp->size);
    ++*lp->updates;
}

/* The edges of the terms that are marked as in the basis. Returns 0 if those do not make one. */
static int factorise(program *lp) {
    int placed = 0;
    memset(lp->edges, 0, sizeof(double) * (size_t)(lp->size * lp->size));
    for (int j = 0; j < lp->size; j++) lp->edges[j * lp->size + j] = 1, lp->basis[j] = -1;
    for (int i = 0; i < lp->count; i++) {
        drsls_term *term = lp->terms + i;
        double best = LEAST_PIVOT * term->size, rate;
        if (term->slot < 0) continue;
        term->slot = -1;
        for (int j = 0; j < lp->size; j++)
            if (lp->basis[j] < 0 && (rate = fabs(along(term, lp->edges + j * lp->size))) > best)
                best = rate, term->slot = j;
        if (term->slot < 0) return 0;
        exchange(lp, term->slot, term);
        lp->basis[term->slot] = i, placed++;
    }
    *lp->updates = 0;
    return placed == lp->size;
}

/* The first `size` terms, each on its middle kink, always make a basis. */
static void start_cold(program *lp) {
    for (int i = 0; i < lp->count; i++) lp->terms[i].slot = i < lp->size ? i : -1;
    for (int i = 0; i < lp->count; i++) lp->terms[i].segment = lp->terms[i].count / 2;
    factorise(lp);
}

/* The vertex of the basis, and the segment that each other term lies on there. Returns 0 if it is not finite. */
static int place(program *lp, double *x) {
    memset(x, 0, sizeof(double) * (size_t)lp->size);
    for (int j = 0; j < lp->size; j++) {
        const drsls_term *term = lp->terms + lp->basis[j];
        add(x, term->kinks[term->segment] - term->offset, lp->edges + j * lp->size, lp->size);
    }
    for (drsls_term *term = lp->terms; term < lp->terms + lp->count; term++) {
        int segment = term->segment;
        if (!isfinite(term->value = along(term, x) + term->offset)) return 0;
        if (term->slot >= 0) continue;
        if (term->count && isinf(term->slopes[segment])) segment += segment ? -1 : 1; /* inside, if it may be */
        while (segment < term->count && term->value > term->kinks[segment] + ON_KINK) segment++;
        while (segment > 0 && term->value < term->kinks[segment - 1] - ON_KINK) segment--;
        term->segment = segment;
    }
    return 1;
}

/* Of the terms outside the basis. Returns whether some are beyond a wall. */
static int find_gradient(const program *lp, double *gradient) {
    int is_outside = 0;
    memset(gradient, 0, sizeof(double) * (size_t)lp->size);
    for (const drsls_term *term = lp->terms; term < lp->terms + lp->count; term++) {
        double slope;
        if (term->slot >= 0 || (slope = slope_of(term, term->segment, is_outside)) == 0) continue;
        if (isinf(slope)) {
            if (!is_outside) memset(gradient, 0, sizeof(double) * (size_t)lp->size);
            slope = sign(slope), is_outside = 1;
        }
        add(gradient + term->first, slope, term->a, term->last - term->first);
    }
    return is_outside;
}

typedef struct {
    int slot, way;
    double fall, length, noise;
} descent;

/* The steepest falling edge; or with `turn` above 0, the first one from there on. Its slot is -1 if none falls. */
static descent choose_edge(const program *lp, const double *gradient, int is_outside, int turn) {
    descent best = {-1, 0, 0, 1, 0};
    double steepness = ROUND_OFF * sqrt(dot(gradient, gradient, lp->size));
    for (int count = 0; count < lp->size && !(turn && best.slot >= 0); count++) {
        int j = turn ? (count + turn) % lp->size : count;
        const drsls_term *term = lp->terms + lp->basis[j];
        const double *edge = lp->edges + j * lp->size;
        double others = dot(gradient, edge, lp->size);
        double up = -others - slope_of(term, term->segment + 1, is_outside);
        double down = others + slope_of(term, term->segment, is_outside);
        descent found = {j, up > down ? 1 : -1, larger(up, down), 0, 0};
        if (found.fall <= 0) continue;
        found.length = sqrt(dot(edge, edge, lp->size));
        found.noise = (FALLING + steepness) * found.length;
        if (found.fall > found.noise && found.fall * best.length > best.fall * found.length) best = found;
    }
    return best;
}

static void find_next_kink(drsls_term *term) {
    int kink = term->segment - (term->rate < 0);
    term->distance =
        kink < 0 || kink >= term->count ? INFINITY : larger((term->kinks[kink] - term->value) / term->rate, 0);
}

/* Follow an edge for as long as the cost falls. Returns how far that was, which is infinite if it never stops. */
static double follow_edge(program *lp, descent way, int is_outside) {
    const double *edge = lp->edges + way.slot * lp->size;
    drsls_term *leaving = lp->terms + lp->basis[way.slot], *next;
    int moving = 0;
    leaving->slot = -1, leaving->segment += way.way > 0;
    for (int i = 0; i < lp->count; i++) {
        drsls_term *term = lp->terms + i;
        if (term->slot >= 0) continue;
        term->rate = term == leaving ? way.way : way.way * along(term, edge);
        if (term != leaving && fabs(term->rate) <= LEAST_PIVOT * term->size * way.length) continue;
        find_next_kink(term);
        lp->moving[moving++] = i;
    }
    for (;;) {
        double before, after;
        next = leaving;
        for (int k = 0; k < moving; k++) { /* of two at one place, the quicker makes the better basis */
            drsls_term *term = lp->terms + lp->moving[k];
            if (term->distance < next->distance ||
                (term->distance == next->distance && fabs(term->rate) > fabs(next->rate)))
                next = term;
        }
        if (isinf(next->distance)) return INFINITY;
        before = slope_of(next, next->segment, is_outside);
        after = slope_of(next, next->segment + sign(next->rate), is_outside);
        way.fall -= next->rate * (after - (isinf(before) ? sign(before) : before));
        if (way.fall <= way.noise) break;
        next->segment += sign(next->rate);
        find_next_kink(next);
    }
    for (int k = 0; k < moving; k++) lp->terms[lp->moving[k]].value += next->distance * lp->terms[lp->moving[k]].rate;
    next->segment -= next->rate < 0, next->slot = way.slot;
    lp->basis[way.slot] = (int)(next - lp->terms);
    if (next != leaving) exchange(lp, way.slot, next);
    return next->distance;
}

/* From the last basis, and then afresh. Returns 0 if there is no answer, or none within the cap on pivots. */
static int minimise(program *lp, double *x) {
    double gradient[PLANNED];
    for (int pivots = 0, is_cold = *lp->updates < 0; pivots < DRSLS_MOST_PIVOTS; is_cold = 1) {
        int stalled = 0, is_placed;
        if (is_cold) start_cold(lp);
        for (is_placed = place(lp, x); is_placed && pivots < DRSLS_MOST_PIVOTS; pivots++) {
            int is_outside = find_gradient(lp, gradient);
            descent way = choose_edge(lp, gradient, is_outside, stalled > PATIENCE ? stalled * stalled / 3 : 0);
            double distance;
            if (way.slot < 0 && !is_outside) return place(lp, x);
            if (way.slot < 0 && (!place(lp, x) || find_gradient(lp, gradient))) break;
            if (way.slot < 0) continue; /* two walls met, and it was beyond one by round-off alone */
            if (isinf(distance = follow_edge(lp, way, is_outside))) break;
            stalled = distance > ON_KINK ? 0 : stalled + 1;
            if (*lp->updates > FRESH_UPDATES) is_placed = factorise(lp) && place(lp, x);
        }
        if (is_cold) break;
    }
    *lp->updates = -1;
    return 0;
}

/* At the last answer, less a constant. */
static double objective(const program *lp) {
    double total = 0;
    for (const drsls_term *term = lp->terms; term < lp->terms + lp->count; term++) {
        int first = isinf(term->slopes[0]) != 0;
        total += term->scale * term->slopes[first] * term->value;
        for (int k = first; k < term->count && term->kinks[k] < term->value && !isinf(term->slopes[k + 1]); k++)
            total += term->scale * (term->slopes[k + 1] - term->slopes[k]) * (term->value - term->kinks[k]);
    }
    return total;
}

static const double ONE[] = {1}, ZERO[] = {0}, BETWEEN[] = {-INFINITY, 0, INFINITY}, AT_MOST[] = {0, INFINITY};

static void shape(drsls_term *term, const double *kinks, const double *slopes, int count) {
    term->kinks = kinks, term->slopes = slopes, term->count = count, term->scale = 1;
}
