/* One step of a drsls loop: check the reading, estimate, plan, act. It follows the package's loop/ folder, and takes
 * every number, the tuning constants too, from drsls_loop_numbers.h.
 *
 * "Straight" units are those in which the plant is linear. They are the user's, except on a column with a curve.
 */
#include <math.h>
#include <string.h>

#define DRSLS_WITH_DESIGN
#include "drsls_loop.h"

#ifdef __FAST_MATH__
#error "a missing reading is a NaN, which -ffast-math does not honour"
#endif

enum { N = DRSLS_OUTPUTS, M = DRSLS_INPUTS, D = DRSLS_DISTURBANCES, T = DRSLS_HORIZON, COLUMNS = DRSLS_COLUMNS };
enum { TAPS = DRSLS_TAPS, NOW = TAPS - COLUMNS, DEPTH = NOW / COLUMNS, PLANNED = DRSLS_PLANNED };
enum { FIRST_INPUT = N * (T + 1), SIGNALS = DRSLS_SIGNALS, ROWS = DRSLS_ROWS, WINDOWS = DRSLS_WINDOWS };
enum { LIMIT_ROWS = DRSLS_LIMIT_ROWS, FIRST_LIMIT = ROWS - LIMIT_ROWS, FIRST_TASK_TERM = 2 * PLANNED };
enum { TERM, PRICE, HARD, LIMIT };    /* a row's role */
enum { UNKNOWN, MEASURED, FORECAST }; /* what a step knows of the measured disturbances */
enum { LONGEST_COUNT = 1000000000 };  /* counters stop here, so that none overflows in years of running */

typedef char memory_is_as_stated[sizeof(drsls_loop) <= DRSLS_RAM_BYTES ? 1 : -1];

/* ---- Numbers and curves ---------------------------------------------------------------------------------------- */

static double larger(double a, double b) { return a > b ? a : b; }
static double smaller(double a, double b) { return a < b ? a : b; }
static double clipped(double value, double lower, double upper) { return smaller(larger(value, lower), upper); }
static int sign(double value) { return signbit(value) ? -1 : 1; }
static int one_more(int count) { return count + (count < LONGEST_COUNT); }

static double dot(const double *a, const double *b, int count) {
    double even = 0, odd = 0; /* two sums, so that neither waits for the other */
    int i = 0;
    for (; i + 1 < count; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
    return even + odd + (i < count ? a[i] * b[i] : 0);
}

static void add(double *restrict sum, double factor, const double *restrict part, int count) {
    int i = 0;
    for (; i + 1 < count; i += 2) sum[i] += factor * part[i], sum[i + 1] += factor * part[i + 1];
    if (i < count) sum[i] += factor * part[i];
}

static int is_curved(int column) { return DRSLS_CURVES && column >= 0 && curve_of[column] >= 0; }

static double through(int column, const double *from, const double *to, double value, int goes_on) {
    int k = 0;
    from += curve_of[column] * KNOTS, to += curve_of[column] * KNOTS;
    if (!goes_on) value = clipped(value, from[0], from[KNOTS - 1]);
    while (k < KNOTS - 2 && value > from[k + 1]) k++;
    return to[k] + (to[k + 1] - to[k]) / (from[k + 1] - from[k]) * (value - from[k]);
}

static double straight(int c, double x) { return is_curved(c) ? through(c, curve_knots, curve_values, x, 1) : x; }
static double user(int c, double z) { return is_curved(c) ? through(c, curve_values, curve_knots, z, 1) : z; }
static double slope_at(int c, double z) { return is_curved(c) ? through(c, curve_values, curve_slopes, z, 0) : 1; }
static double noise_at(int c, double z) { return is_curved(c) ? through(c, curve_values, curve_noise, z, 0) : 1; }

static int is_sane(int column, double value) { return fabs(value - mean[column]) < ABSURD * spread[column]; }

static int are_sane(const double *table, int rows, int first, int width) {
    if (!table || rows < 1 || rows > T + 1) return 0;
    for (int i = 0; i < rows * width; i++)
        if (!is_sane(first + i % width, table[i])) return 0;
    return 1;
}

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

/* ---- Levels and the gate: the last word on every input --------------------------------------------------------- */

typedef struct {
    drsls_box range;
    double rate[M], before[M];
} latitude;

static int is_stepped(int u) { return DRSLS_LEVELS && level_starts[u + 1] > level_starts[u]; }

/* The level from `lower` to `upper` that is nearest to a value, or NAN if there is none. */
static double nearest_level(int u, double value, double lower, double upper) {
    double best = NAN;
    for (int k = level_starts[u]; k < level_starts[u + 1]; k++)
        if (lower <= levels[k] && levels[k] <= upper && !(fabs(best - value) <= fabs(levels[k] - value)))
            best = levels[k];
    return best;
}

/* After an input outside the range, the range wins over the rate. */
static drsls_box box_of(const drsls_loop *loop, const latitude *room) {
    drsls_box box;
    for (int u = 0; u < M; u++) {
        double least = room->range.lower[u], most = room->range.upper[u], before = room->before[u];
        double lower = clipped(before - room->rate[u], least, most),
               upper = clipped(before + room->rate[u], least, most);
        if (is_stepped(u) && !isnan(nearest_level(u, before, least, most))) {
            double lowest = nearest_level(u, lower, lower, upper);
            if (loop->waits[u] && nearest_level(u, loop->handed[u], least, most) == loop->handed[u])
                lower = upper = loop->handed[u];
            else if (isnan(lowest))
                lower = upper = nearest_level(u, before, least, most);
            else
                upper = nearest_level(u, upper, lower, upper), lower = lowest;
        }
        box.lower[u] = lower, box.upper[u] = upper;
    }
    return box;
}

static void move_inside(double *input, const drsls_box *box) {
    for (int u = 0; u < M; u++) {
        double inside = clipped(input[u], box->lower[u], box->upper[u]);
        double level = is_stepped(u) ? nearest_level(u, inside, box->lower[u], box->upper[u]) : NAN;
        input[u] = isnan(level) ? inside : level;
    }
}

/* Add smaller boxes that hold every choice of levels, the likeliest last. Returns how many: 0 if `input` will do. */
static int branch(const double *input, const drsls_box *box, drsls_box *parts) {
    for (int u = 0; u < M; u++) {
        double ends[3][2] = {{NAN, NAN}, {NAN, NAN}, {NAN, NAN}}; /* of the levels below it, above it, and at it */
        int count = 0, is_above_nearer;
        if (!is_stepped(u) || box->lower[u] == box->upper[u]) continue;
        for (int k = level_starts[u]; k < level_starts[u + 1]; k++) {
            double near = LP_TOLERANCE * (levels[level_starts[u + 1] - 1] - levels[level_starts[u]]);
            double *part = ends[fabs(levels[k] - input[u]) <= near ? 2 : levels[k] > input[u]];
            if (box->lower[u] <= levels[k] && levels[k] <= box->upper[u])
                part[1] = levels[k], part[0] = isnan(part[0]) ? levels[k] : part[0];
        }
        if (!isnan(ends[2][0]) && dwell[u] == 1)
            continue; /* a longer dwell binds the plan only once the box is closed */
        is_above_nearer = !(input[u] - ends[0][1] < ends[1][0] - input[u]);
        for (int k = 0; k < 3; k++) {
            const double *part = ends[k == 2 || is_above_nearer ? k : 1 - k];
            if (!isnan(part[0]))
                parts[count] = *box, parts[count].lower[u] = part[0], parts[count++].upper[u] = part[1];
        }
        return count;
    }
    return 0;
}

/* Its walls keep the inputs of the first `steps` steps to a box. The variables are in spreads about the logged mean. */
static void set_walls(drsls_loop *loop, const latitude *room, const drsls_box *box, int steps, int is_straight) {
    for (int u = 0; u < M; u++) {
        int has_cone =
            steps > 1 && (DRSLS_CURVES || room->rate[u] < rates[u]); /* the moves hold only the stated rate */
        int held = box->lower[u] != box->upper[u] ? 0 : box->lower[u] != loop->handed[u] ? dwell[u] : loop->waits[u];
        for (int k = 0; k < steps; k++) {
            double reach = steps == 1 || (is_stepped(u) && (!k || k < held)) ? 0
                           : has_cone                                        ? smaller(room->rate[u], LARGEST) * k
                                                                             : INFINITY;
            double ends[2];
            ends[0] = larger(room->range.lower[u], box->lower[u] - reach);
            ends[1] = smaller(room->range.upper[u], box->upper[u] + reach);
            for (int side = 0; side < 2; side++)
                loop->walls[2 * (k * M + u) + side] =
                    ((is_straight ? straight(N + u, ends[side]) : ends[side]) - mean[N + u]) / spread[N + u];
        }
    }
}

/* Branch and bound on this step's levels. `inputs` gets the best answer, in the user's units. */
static int best_on_levels(drsls_loop *loop, program *lp, const latitude *room, const drsls_box *box, double *inputs) {
    double best = INFINITY, x[PLANNED];
    int open = 1, is_plan = lp->terms == loop->terms;
    loop->branches[0] = *box;
    for (int tried = 0; open && tried < MOST_BRANCHES; tried++) {
        drsls_box part = loop->branches[--open];
        double cost;
        int added;
        set_walls(loop, room, &part, lp->size / M, is_plan);
        if (!minimise(lp, x) || !((cost = DRSLS_LEVELS ? objective(lp) : 0) < best)) continue;
        for (int i = 0; i < lp->size; i++) {
            x[i] = mean[N + i % M] + spread[N + i % M] * x[i];
            if (is_plan) x[i] = user(N + i % M, x[i]);
        }
        open += added = DRSLS_LEVELS ? branch(x, &part, loop->branches + open) : 0;
        if (!added) best = cost, memcpy(inputs, x, sizeof(double) * (size_t)lp->size);
    }
    return best < INFINITY;
}

static int keeps_hard_limits(const double *input, const double *constants) {
    for (int h = 0; h < DRSLS_HARD_ROWS; h++)
        if (dot(hard_slopes + h * M, input, M) + constants[h] > HARD_TOLERANCE * (hard_sizes[h] + fabs(constants[h])))
            return 0;
    return 1;
}

/* Move `input` to the nearest one in the box that keeps the hard limits. Returns 0, and leaves it, if there is none. */
static int nearest(drsls_loop *loop, const drsls_box *box, const double *constants, int minds_stuck, double *input) {
    static const double DISTANCE[] = {-1, 1}, FREE[] = {0, 0};
    int updates = -1;
    program lp = {loop->gate, loop->gate_edges, loop->gate_basis, &updates, loop->moving, M, 2 * M + DRSLS_HARD_ROWS};
    latitude room;
    double found[M];
    memset(&room, 0, sizeof room);
    room.range = *box;
    for (int i = 0; i < 2 * M; i++) {
        drsls_term *term = loop->gate + i;
        int u = i % M;
        term->a = ONE, term->first = u, term->last = u + 1, term->size = 1;
        term->offset = i < M ? (mean[N + u] - input[u]) / spread[N + u] : 0;
        shape(term, i < M ? ZERO : loop->walls + 2 * u, i < M ? DISTANCE : BETWEEN, i < M ? 1 : 2);
        if (minds_stuck && loop->stuck[u]) term->scale = STUCK_WEIGHT;
    }
    for (int h = 0; h < DRSLS_HARD_ROWS; h++) {
        drsls_term *term = loop->gate + 2 * M + h;
        term->a = hard_scaled + h * M, term->first = 0, term->last = M, term->size = 1;
        term->offset = isinf(constants[h]) ? 0 : (constants[h] + dot(hard_slopes + h * M, mean + N, M)) / hard_sizes[h];
        shape(term, ZERO, isinf(constants[h]) ? FREE : AT_MOST, 1);
    }
    if (!best_on_levels(loop, &lp, &room, box, found)) return 0;
    move_inside(found, box);
    if (!keeps_hard_limits(found, constants)) return 0;
    memcpy(input, found, sizeof found);
    return 1;
}

/* The same within the range alone, and under the hard limits other than rates as they will stand `later` steps on. */
static int refuge(drsls_loop *loop, const drsls_box *range, int later, double *input) {
    double constants[DRSLS_HARD_ROWS + 1];
    for (int h = 0; h < DRSLS_HARD_ROWS; h++) {
        int r = hard_rows[h];
        for (int k = 0; k < later && row_groups[r] >= 0 && loop->advancing[row_groups[r]]; k++) r = row_nexts[r];
        constants[h] = row_is_move[r] ? -INFINITY : loop->offsets[r];
    }
    return nearest(loop, range, constants, 0, input);
}

static void admit(drsls_loop *loop, const latitude *room, int minds_stuck, double *input) {
    drsls_box box = box_of(loop, room);
    double constants[DRSLS_HARD_ROWS + 1], other[M];
    move_inside(input, &box);
    if (!DRSLS_HARD_ROWS) return;
    for (int h = 0; h < DRSLS_HARD_ROWS; h++)
        constants[h] = loop->offsets[hard_rows[h]] + dot(hard_before + h * M, room->before, M);
    if (keeps_hard_limits(input, constants) || nearest(loop, &box, constants, minds_stuck, input)) return;
    memcpy(other, room->before, sizeof other);
    if (refuge(loop, &room->range, 0, other)) memcpy(input, other, sizeof other);
}

/* ---- The estimate ---------------------------------------------------------------------------------------------- */

static double predict(int output, const double *recent) { return dot(taps + output * TAPS, recent, TAPS); }
static double acting(const drsls_loop *loop, int u) { return user(N + u, loop->history[NOW + N + u]); }
static int mode_of(const drsls_loop *loop) {
    return !D || !loop->known ? UNKNOWN : loop->known < T ? MEASURED : FORECAST;
}
static double least_noise(const drsls_loop *loop, int output) { return noises[mode_of(loop) * N + output]; }

static int longest_gap(const drsls_loop *loop) {
    int longest = 0;
    for (int i = 0; i < N; i++) longest = loop->outputs[i].gap > longest ? loop->outputs[i].gap : longest;
    return longest;
}

static void trust_the_log(drsls_loop *loop) {
    memcpy(loop->disturbance, logged_residual, sizeof loop->disturbance);
    memcpy(loop->anchor, logged_anchor, sizeof loop->anchor);
    loop->learnt = 0, loop->unproven_rest = 0;
}

/* With a past that stood at the straight outputs x, and at the present inputs. */
static void place_at(drsls_loop *loop, const double *x) {
    for (int i = 0; i < N; i++) loop->history[NOW + i] = x[i], loop->outputs[i].gap = 0;
    for (int i = 0; i < NOW; i++) loop->history[i] = loop->history[NOW + i % COLUMNS];
    trust_the_log(loop);
    loop->assumed_steps = DEPTH, loop->stepping = 0;
}

/* The estimate so far holds the effect of the measured disturbances, which the model now explains. */
static void first_measure(drsls_loop *loop) {
    for (int i = 0; i < TAPS; i++) {
        double change = i % COLUMNS < N + M ? 0 : loop->forecast[i % COLUMNS - N - M] - loop->history[i];
        loop->history[i] += change, loop->anchor[i] += loop->learnt * change;
        for (int s = 0; s < N; s++) loop->disturbance[s] -= loop->learnt * taps[s * TAPS + i] * change;
    }
    loop->measuring = 1;
}

static void learn(drsls_loop *loop, const double *residual, double rate) {
    if (loop->unproven_rest) {
        double from_rest = 0, from_log = 0;
        for (int i = 0; i < N; i++) {
            from_rest = larger(from_rest, fabs(residual[i] - loop->disturbance[i]) / least_noise(loop, i));
            from_log = larger(from_log, fabs(residual[i] - logged_residual[i]) / least_noise(loop, i));
        }
        loop->unproven_rest--;
        if (from_rest > larger(REST_NOISES, 2 * from_log)) trust_the_log(loop);
    }
    for (int i = 0; i < N; i++) loop->disturbance[i] += rate * (residual[i] - loop->disturbance[i]);
    for (int i = 0; i < TAPS; i++) loop->anchor[i] += rate * (loop->history[i] - loop->anchor[i]);
    loop->learnt += rate * (1 - loop->learnt);
}

/* Move one step on, with predictions in place of missing readings. */
static void observe(drsls_loop *loop, const double *reading) {
    double state[N], residual[N], rate = loop->calm ? smaller(ADAPT, CALM_ADAPT) : ADAPT;
    int gap = longest_gap(loop), is_whole = !gap;
    for (int i = 0; i < N; i++) {
        double explained = predict(i, loop->history);
        state[i] = isnan(reading[i]) ? explained + loop->disturbance[i] : reading[i];
        residual[i] = state[i] - explained, is_whole &= !isnan(reading[i]);
    }
    if (is_whole) learn(loop, residual, rate);
    for (int i = 0; i < N && !is_whole; i++) {
        double innovation = residual[i] - loop->disturbance[i];
        int own = loop->outputs[i].gap;
        if (gap > T && !own) loop->disturbance[i] += rate * innovation; /* another sensor is lost for long */
        for (int k = 0; k <= DEPTH; k++)                                /* the miss built up over the gap */
            loop->history[k * COLUMNS + i] += innovation * larger(1 - (DEPTH + 1 - k) / (own + 1.0), 0);
        loop->outputs[i].gap = isnan(reading[i]) ? one_more(own) : 0;
    }
    for (int i = 0; i < NOW; i++) loop->history[i] = loop->history[i + COLUMNS];
    memcpy(loop->history + NOW, state, sizeof state);
    loop->assumed_steps -= loop->assumed_steps > 0;
    if (loop->plan.exists && loop->age < T) {
        for (int i = 0; i < N; i++) loop->innovations[loop->age * N + i] = residual[i] - loop->plan.load[i];
        loop->age++;
    }
}

/* ---- The guards ------------------------------------------------------------------------------------------------ */

typedef struct {
    double explained, disturbance, move, noise;
} expectation;

static int is_readable(int i, double reading) {
    return sensors[i] <= reading && reading <= sensors[N + i] && is_sane(i, reading);
}

static int is_frozen(drsls_output *guard, int i, double reading, const expectation *expected) {
    double repeats = guard->repeats,
           error = expected->noise * sqrt(repeats + repeats * repeats * larger(ADAPT, CALM_ADAPT) / 2);
    guard->unmoved += reading - expected->explained - guard->disturbance_before;
    if (repeats >= FROZEN_REPEATS && fabs(guard->unmoved) > FROZEN_NOISES * error + repeats * guard->recent)
        guard->unmoved = INFINITY; /* until the reading changes */
    return isinf(guard->unmoved) || (rarely_repeats[i] && repeats >= FROZEN_PATIENCE);
}

static int is_spike(const drsls_loop *loop, int i, double jump, const expectation *expected) {
    const drsls_output *guard = loop->outputs + i;
    double usual = larger(larger(SPIKE_NOISES * expected->noise, SPIKE_SPREADS * spread[i]),
                          larger(SPIKE_OVER_LOG * largest[i], SPIKE_OVER_RECENT * guard->recent));
    double blind_steps = larger(guard->gap - fabs((double)guard->jumps), 0);
    double for_unseen_past = loop->assumed_steps || loop->unproven_rest ? spread[i] : 0;
    return fabs(jump) > usual * sqrt(1 + blind_steps) + expected->move + for_unseen_past;
}

static int judge_sensor(drsls_loop *loop, int i, double reading, const expectation *expected) {
    drsls_output *guard = loop->outputs + i;
    double predicted = expected->explained + expected->disturbance, jump = reading - predicted;
    int spike, side = sign(jump), is_rejected;
    if (isnan(reading)) return 0;
    if (!is_readable(i, reading)) return DRSLS_REJECTED;
    guard->repeats = reading == guard->last ? one_more(guard->repeats) : 0, guard->last = reading;
    if (guard->repeats && is_frozen(guard, i, reading, expected)) return DRSLS_FROZEN;
    spike = is_spike(loop, i, jump, expected);
    guard->jumps = spike * side * (guard->jumps * side > 0 ? one_more(guard->jumps * side) : 1);
    is_rejected = spike && (guard->jumps * side < LASTING_JUMP ||
                            (guard->repeats && fabs(reading - mean[i]) > ERROR_CODE_SPREADS * spread[i]));
    if (!is_rejected) guard->jumps = 0;
    if (!is_rejected && (spike || !guard->repeats)) guard->recent = larger(RECENT_FADE * guard->recent, fabs(jump));
    if (!guard->repeats) {
        guard->state_before = is_rejected ? predicted : reading;
        guard->disturbance_before = expected->disturbance, guard->unmoved = 0;
    }
    return is_rejected ? DRSLS_REJECTED : 0;
}

static void judge_drift(drsls_output *guard, double size) {
    double change = size - guard->innovation;
    guard->square += DRIFT_RATE * (smaller(change * change / 2, DRIFT_CAP) - guard->square);
    guard->bias += BIAS_RATE * (clipped(size, -BIAS_CAP, BIAS_CAP) - guard->bias);
    guard->drifting =
        larger(guard->square, DRIFT_ON * fabs(guard->bias) / BIAS_ON) > (guard->drifting ? DRIFT_OFF : DRIFT_ON);
    guard->innovation = size;
}

static void judge_swings(drsls_output *guard, double reading, const expectation *expected, double input_move) {
    double innovation = reading - expected->explained - expected->disturbance, large = SWING_NOISES * expected->noise;
    double back = guard->heading * (guard->furthest - reading), doubt = MOVE_DOUBT * expected->move;
    judge_drift(guard, innovation / sqrt(expected->noise * expected->noise + doubt * doubt));
    guard->travel += input_move, guard->since_swing++;
    if (fabs(innovation) > large && sign(innovation) != guard->side && guard->travel > SWING_SPREADS)
        guard->side = sign(innovation), guard->swings = one_more(guard->swings), guard->since_swing = 0,
        guard->travel = 0;
    else if (guard->since_swing > 2 * T + DEPTH)
        guard->side = guard->swings = guard->since_swing = 0, guard->travel = 0;
    if (back > 2 * large) guard->heading = -guard->heading, guard->turns = one_more(guard->turns);
    if (back > 2 * large || !(back > 0)) guard->furthest = reading;
    if (!guard->swings) guard->turns = 0;
}

static void count_afresh(drsls_loop *loop) {
    for (int i = 0; i < N; i++) loop->outputs[i].swings = loop->outputs[i].swings > 0, loop->outputs[i].turns = 0;
}

static void check_swings(drsls_loop *loop) {
    int found = 0;
    for (drsls_output *guard = loop->outputs; guard < loop->outputs + N; guard++) {
        if (guard->swings >= SWINGS && guard->turns >= TURNS) guard->oscillating = found = 1;
        if (!guard->swings) guard->oscillating = 0;
    }
    if (found) loop->calm += loop->calm < (int)(sizeof CALM_CHARGES / sizeof *CALM_CHARGES), count_afresh(loop);
}

/* Put NAN in place of whatever is not to be believed. */
static void check_reading(drsls_loop *loop, double *reading) {
    expectation expected[N];
    double input_move = 0;
    int is_whole = !longest_gap(loop), is_new_task = 0;
    for (int i = 0; i < N; i++) {
        is_new_task |= fabs(loop->reference[i] - loop->set_point[i]) > SWING_SPREADS * spread[i];
        loop->set_point[i] = loop->reference[i];
    }
    if (is_new_task) count_afresh(loop); /* swings that follow what it is asked for are not its own */
    for (int u = 0; u < M; u++)
        input_move = larger(input_move, fabs(acting(loop, u) - loop->earlier[u]) / spread[N + u]);
    for (int i = 0; i < N; i++) {
        double predicted = (expected[i].explained = predict(i, loop->history)) + loop->disturbance[i];
        expected[i].disturbance = loop->disturbance[i];
        expected[i].noise = least_noise(loop, i) * noise_at(i, predicted);
        expected[i].move = fabs(predicted - loop->history[NOW + i]);
        for (int k = 0; k < TAPS; k++)
            if (k % COLUMNS >= N) expected[i].move += fabs(taps[i * TAPS + k] * (loop->history[k] - loop->anchor[k]));
    }
    for (int i = 0; i < N; i++) {
        drsls_output *guard = loop->outputs + i;
        guard->oscillating &= !is_new_task, guard->verdict = judge_sensor(loop, i, reading[i], expected + i);
        if (guard->verdict == DRSLS_FROZEN && !guard->gap) { /* go back to the estimate from before it stuck */
            loop->disturbance[i] = guard->disturbance_before;
            for (int k = i; k < TAPS; k += COLUMNS) loop->history[k] = guard->state_before;
        }
        if (guard->verdict) reading[i] = NAN;
        if (is_whole && !isnan(reading[i])) judge_swings(guard, reading[i], expected + i, input_move);
    }
    check_swings(loop);
}

static void take_applied(drsls_loop *loop) {
    for (int u = 0; u < M; u++) {
        double asked = loop->handed[u], applied = loop->applied[u], before = loop->earlier[u];
        double tolerance = smaller(FOLLOW_SPREADS * spread[N + u], rates[u] / 2);
        int is_near = fabs(applied - asked) <= tolerance;
        double enough = larger(FOLLOW_PROGRESS * fabs(asked - before), is_near ? tolerance : 0);
        if (loop->has_applied) loop->history[NOW + N + u] = straight(N + u, applied);
        loop->usual[u] += USUAL_RATE * (acting(loop, u) - loop->usual[u]);
        if (!loop->stepping) continue;
        if (!loop->has_applied || (applied - before) * sign(asked - before) > enough || (is_near && !loop->stuck[u]))
            loop->misses[u] = 0;
        else
            loop->misses[u] += is_near ? -1 : loop->misses[u] < STUCK_MEMORY;
        loop->stuck[u] = loop->misses[u] >= (loop->stuck[u] ? 1 : STUCK_STEPS);
    }
    loop->has_applied = 0;
}

unsigned drsls_alarms(const drsls_loop *loop) {
    unsigned found = (loop->failed ? DRSLS_NO_PLAN : 0) | (loop->bad_set_point ? DRSLS_BAD_SET_POINT : 0);
    for (const drsls_output *guard = loop->outputs; guard < loop->outputs + N; guard++) {
        found |= guard->verdict ? (unsigned)guard->verdict : guard->gap >= T ? DRSLS_NO_READING : 0u;
        found |= (guard->oscillating ? DRSLS_OSCILLATION : 0) | (guard->drifting ? DRSLS_DRIFTING : 0);
    }
    for (int u = 0; u < M; u++) found |= loop->stuck[u] ? DRSLS_ACTUATOR : 0;
    return found;
}

/* ---- A plan's run and its bounds, apart from the solver -------------------------------------------------------- */

static int scenarios_of(const drsls_loop *loop) { return (mode_of(loop) + MODES * (loop->calm > 0)) % SCENARIOS; }
static double lead_of(int r) { return entry_slopes[row_starts[r + 1] - 1]; }

static double row_sum(int r, const double *y) {
    double sum = 0;
    for (int e = row_starts[r]; e < row_starts[r + 1]; e++) sum += entry_slopes[e] * y[entry_places[e]];
    return sum;
}

/* What each row adds to its slopes times the run, in straight units. */
static void find_constants(drsls_loop *loop) {
    for (int r = 0; r < ROWS; r++) {
        double stated = loop->offsets[r] - (row_follows[r] ? row_sum(r, loop->reference) : 0);
        int c = row_columns[r];
        if (is_curved(c))
            stated = row_is_move[r] ? stated / slope_at(c, loop->history[NOW + c])
                                    : -lead_of(r) * straight(c, -stated / lead_of(r));
        loop->constants[r] = stated;
    }
}

/* Run the model under the user's inputs, or with NULL under their logged means, and find each row's value. */
static int simulate(drsls_loop *loop, const double *inputs) {
    int is_finite = 1;
    memcpy(loop->run, loop->history, sizeof loop->history);
    memcpy(loop->y, loop->history + NOW, sizeof(double) * N);
    memcpy(loop->y + SIGNALS, loop->history + NOW + N, sizeof(double) * M);
    for (int k = 0; k < T; k++) {
        double *now = loop->run + NOW + k * COLUMNS;
        for (int u = 0; u < M; u++)
            loop->y[FIRST_INPUT + k * M + u] = now[N + u] = inputs ? straight(N + u, inputs[k * M + u]) : mean[N + u];
        for (int d = 0; d < D; d++)
            now[N + M + d] = loop->known ? loop->forecast[k * D + d] : loop->history[NOW + N + M + d];
        for (int i = 0; i < N; i++)
            loop->y[(k + 1) * N + i] = now[COLUMNS + i] = predict(i, now - NOW) + loop->disturbance[i];
    }
    for (int r = 0; r < ROWS; r++)
        is_finite &= isfinite(loop->values[r] = loop->constants[r] + row_sum(r, loop->y)) != 0;
    return is_finite;
}

/* The first-order effect of the model's error on a limit's row, along the last run. */
static double error_size(const drsls_loop *loop, int row) {
    double pull[N * TAPS] = {0}, squares = 0;
    for (int k = 0; k < T * N; k++) {
        double weight = on_noise[row * T * N + k];
        if (weight != 0) add(pull + k % N * TAPS, weight, loop->run + k / N * COLUMNS, TAPS);
    }
    for (int i = 0; i < N; i++) add(pull + i * TAPS, -on_noise_sums[row * N + i], loop->anchor, TAPS);
    for (int f = 0, start = 0; f < FACTORS; start += N * TAPS - f++) { /* the factors form a triangle */
        double effect = dot(error_factors + start, pull + f, N * TAPS - f);
        squares += effect * effect;
    }
    return sqrt(squares);
}

static double for_model(const drsls_plan *plan, int set, int row) {
    double for_sample = allowances[set * LIMIT_ROWS + row]; /* an independent error, so the two add as squares */
    return FACTORS ? sqrt(plan->errors[row] * plan->errors[row] + for_sample * for_sample) - for_sample : 0;
}

/* Where a row meets its curve: at its level, or for a move at the input before. */
static double pivot_of(const drsls_loop *loop, int r) {
    return row_is_move[r] ? loop->y[entry_places[row_starts[r]]] : -loop->constants[r] / lead_of(r);
}

static double true_value(const drsls_loop *loop, int r, double value) {
    int c = row_columns[r];
    double pivot, inside = row_is_move[r] ? loop->constants[r] : 0;
    if (!is_curved(c)) return value;
    pivot = pivot_of(loop, r);
    return lead_of(r) * (user(c, pivot + (value - inside) / lead_of(r)) - user(c, pivot)) +
           row_is_move[r] * loop->offsets[r];
}

/* Bring the `tail` largest of the windows' values to the front. Returns the place of the one that counts in part. */
static int worst_first(double *values, double tail) {
    int edge = (int)smaller(tail, WINDOWS - 1);
    for (int low = 0, high = WINDOWS - 1; low < high;) { /* Hoare's selection */
        double middle = values[edge], swapped;
        int i = low, j = high;
        while (i <= j) {
            while (values[i] > middle) i++;
            while (values[j] < middle) j--;
            if (i <= j) swapped = values[i], values[i++] = values[j], values[j--] = swapped;
        }
        if (j < edge) low = i;
        if (edge < i) high = j;
    }
    return edge;
}

typedef struct { /* the most that the actuators raise and lower each planned input, by clipping its feedback */
    double raised[PLANNED], lowered[PLANNED], lowest[M], highest[M];
    int entries[PLANNED], count, is_too_fast;
} clipping;

static void find_clipping(const drsls_loop *loop, const latitude *room, int set, clipping *clips) {
    const double *planned = loop->y + FIRST_INPUT;
    clips->count = clips->is_too_fast = 0;
    for (int u = 0; u < M; u++)
        clips->lowest[u] = straight(N + u, room->range.lower[u]),
        clips->highest[u] = straight(N + u, room->range.upper[u]);
    for (int e = 0; e < PLANNED; e++) {
        const double *extremes =
            feedback_extremes + 3 * (set * PLANNED + e); /* its least, its most, its largest move */
        int u = e % M;
        double too_fast = 0;
        if (e >= M && isfinite(room->rate[u])) {
            too_fast = is_curved(N + u) ? INFINITY : fabs(planned[e] - planned[e - M]) + extremes[2] - room->rate[u];
            clips->is_too_fast |= too_fast > 0;
            too_fast += larger(clips->raised[e - M], clips->lowered[e - M]);
        }
        clips->raised[e] = larger(larger(clips->lowest[u] - planned[e] - extremes[0], too_fast), 0);
        clips->lowered[e] = larger(larger(planned[e] + extremes[1] - clips->highest[u], too_fast), 0);
        if (clips->raised[e] > 0 || clips->lowered[e] > 0) clips->entries[clips->count++] = e;
    }
}

/* What clipping does to the first `reach` planned inputs in one window. */
static void clip_window(const drsls_loop *loop, const latitude *room, const clipping *clips, int window, int reach,
                        double *changes) {
    const double *planned = loop->y + FIRST_INPUT;
    for (int k = 0, e; k < clips->count && (e = clips->entries[k]) < reach; k++) {
        int u = e % M;
        double wanted = planned[e] + feedback[window * PLANNED + e], allowed = wanted;
        if (clips->is_too_fast && e >= M) {
            double before = user(N + u, planned[e - M] + feedback[window * PLANNED + e - M] + changes[e - M]);
            allowed = straight(N + u, clipped(user(N + u, wanted), before - room->rate[u], before + room->rate[u]));
        }
        changes[e] = clipped(allowed, clips->lowest[u], clips->highest[u]) - wanted;
    }
}

/* A bound on one limit's CVaR. It is exact wherever it is above the tolerance. `values` includes the model's error. */
static double risk_of(drsls_loop *loop, const latitude *room, const clipping *clips, int set, int limit,
                      const double *values) {
    int first = limit_starts[limit], last = limit_starts[limit + 1], reach = 0, edge, is_alone = last - first == 1;
    double quick = -INFINITY, tail = betas[limit] * WINDOWS, sum = 0, changes[PLANNED] = {0};
    for (int row = first; row < last; row++) {
        int r = FIRST_LIMIT + row, at = set * LIMIT_ROWS + row;
        double clipped_by = 0, bound = 0;
        for (int k = 0; k < clips->count; k++) {
            int e = clips->entries[k];
            double effect = on_inputs[row * PLANNED + e];
            if (effect == 0) continue;
            clipped_by += effect > 0 ? effect * clips->raised[e] : -effect * clips->lowered[e];
            reach = e >= reach ? e + 1 : reach;
        }
        for (int k = 0; k < TAIL_STEPS && DRSLS_CURVES; k++) {
            double step = values[row] + clipped_by + loop->draft.noise[row] * tail_steps[at * TAIL_STEPS + k];
            bound += tail_weights[k] * true_value(loop, r, step);
        }
        bound = DRSLS_CURVES ? bound : values[row] + clipped_by + full_margins[at];
        quick = larger(quick, isnan(bound) ? INFINITY : bound);
    }
    if (quick <= tolerances[limit] || (is_alone && !reach && !DRSLS_CURVES)) return quick;
    for (int w = 0; w < WINDOWS; w++) {
        clip_window(loop, room, clips, set * WINDOWS + w, reach, changes);
        loop->worst[w] = -INFINITY;
        for (int row = first; row < last; row++) {
            double value = values[row] + loop->draft.noise[row] * scatter[(set * LIMIT_ROWS + row) * WINDOWS + w];
            value += dot(on_inputs + row * PLANNED, changes, reach);
            if (!is_alone) value = true_value(loop, FIRST_LIMIT + row, value);
            if (!isfinite(value)) return INFINITY;
            loop->worst[w] = larger(loop->worst[w], value);
        }
    }
    edge = worst_first(loop->worst, tail);
    for (int w = 0; w <= edge; w++) /* a curve keeps the order of one row's values, so only its tail goes through it */
        sum += (w < edge ? 1 : tail - edge) *
               (is_alone ? true_value(loop, FIRST_LIMIT + first, loop->worst[w]) : loop->worst[w]);
    return sum / tail + premiums[set * LIMITS + limit];
}

/* ---- The plan -------------------------------------------------------------------------------------------------- */

static latitude latitude_of(const drsls_loop *loop, const drsls_box *range) {
    latitude room;
    int is_oscillating = (drsls_alarms(loop) & DRSLS_OSCILLATION) != 0;
    room.range = *range;
    for (int u = 0; u < M; u++) {
        double calm_rate = is_oscillating && !is_stepped(u) ? CALM_MOVES[loop->calm - 1] * spread[N + u] : INFINITY;
        double way_back = fabs(acting(loop, u) - loop->usual[u]); /* from the end of a swing */
        room.rate[u] = smaller(rates[u], larger(calm_rate, way_back)), room.before[u] = acting(loop, u);
    }
    return room;
}

/* Through a curve, a cost counts by the slope there. Only the ratios between the terms change. */
static double curve_factor(const drsls_loop *loop, int r) {
    double slope = is_curved(row_columns[r]) ? slope_at(row_columns[r], loop->history[NOW + row_columns[r]]) : 1;
    return row_is_squared[r] ? slope * slope : slope;
}

/* The terms are the moves, the walls of the inputs, and then the task's rows. Returns the factor on the limits. */
static double state_program(drsls_loop *loop, const latitude *room) {
    double charge = larger(MOVE_CHARGE, loop->calm ? CALM_CHARGES[loop->calm - 1] : 0), lead = 0, largest_change = 1;
    for (int r = 0; r < ROWS && DRSLS_CURVES; r++) lead += row_shares[r] * curve_factor(loop, r);
    for (int i = 0; i < DRSLS_TERMS; i++) {
        drsls_term *term = loop->terms + i;
        int r = term_rows[i], at = shape_starts[i], count = shape_starts[i + 1] - at - 1;
        term->a = term_slopes + term_starts[i], term->size = term_sizes[i], term->offset = 0;
        term->first = term_firsts[i], term->last = term->first + term_starts[i + 1] - term_starts[i];
        shape(term, shape_kinks + at, shape_slopes + at, count);
        if (i < PLANNED) {
            double *slopes = loop->move_slopes + DRSLS_MOVE_SHAPE * i;
            for (int k = 0; k <= count; k++) slopes[k] = shape_slopes[at + k] + charge * shape_charges[at + k];
            term->slopes = slopes;
        } else if (i < FIRST_TASK_TERM) {
            shape(term, loop->walls + 2 * (i - PLANNED), BETWEEN, 2);
        } else {
            double factor = DRSLS_CURVES ? curve_factor(loop, r) / (lead ? lead : 1) : 1;
            term->offset = clipped(loop->values[r] / row_sizes[r], -LARGEST, LARGEST);
            if (row_roles[r] == TERM) term->scale = factor;
            if (row_roles[r] != PRICE) continue;
            term->scale = factor * loop->prices[r];
            largest_change = larger(largest_change, fabs((term->scale - stated_prices[r]) * term->slopes[0]));
        }
    }
    for (int u = 0; u < M; u++) { /* from further outside the range, no move at the allowed rate would reach it */
        double before =
            clipped(room->before[u], room->range.lower[u] - room->rate[u], room->range.upper[u] + room->rate[u]);
        loop->terms[u].offset = (mean[N + u] - straight(N + u, before)) / spread[N + u];
    }
    return largest_change < 10 ? 1 : pow(10, floor(log10(largest_change))); /* no price may buy a limit */
}

/* A limit's term has a kink where its margin begins, and one at the limit itself. */
static void set_margins(drsls_loop *loop, const double *margin, double outbidding) {
    for (int i = FIRST_TASK_TERM; i < DRSLS_TERMS; i++) {
        int row = term_rows[i] - FIRST_LIMIT;
        if (row >= 0) {
            const double *prices = shape_slopes + shape_starts[i]; /* of eating the margin, and of passing the limit */
            double *own = loop->limit_shapes + DRSLS_LIMIT_SHAPE * row;
            double begins = -clipped(margin[row] / row_sizes[term_rows[i]], -LARGEST, LARGEST);
            own[0] = smaller(begins, 0), own[1] = larger(begins, 0); /* its kinks, and then its slopes */
            own[2] = 0, own[3] = prices[begins > 0], own[4] = prices[0] + prices[1];
            shape(loop->terms + i, own, own + 2, 2);
            loop->terms[i].scale = outbidding;
        }
    }
}

/* Through a curve, the gate may move the first input. The later ones answer that as they would a disturbance. */
static void work_off(const double *solved, double *inputs) {
    double effects[T * N] = {0};
    for (int k = 0; k <= DEPTH && k < T; k++)
        for (int i = 0; i < N; i++)
            for (int u = 0; u < M; u++)
                effects[k * N + i] += taps[i * TAPS + NOW - k * COLUMNS + N + u] *
                                      (straight(N + u, inputs[u]) - straight(N + u, solved[u]));
    for (int e = M; e < PLANNED; e++)
        inputs[e] = user(N + e % M, straight(N + e % M, inputs[e]) + dot(gains + e * T * N, effects, T * N));
}

/* Solve the LP into the draft. The solver is trusted for nothing: the model is run on its inputs. */
static int draft_plan(drsls_loop *loop, const latitude *room) {
    program lp = {loop->terms, loop->edges, loop->basis, &loop->updates, loop->moving, PLANNED, DRSLS_TERMS};
    drsls_box box = box_of(loop, room);
    drsls_plan *draft = &loop->draft;
    double solved[M];
    if (!best_on_levels(loop, &lp, room, &box, draft->inputs)) return 0;
    memcpy(solved, draft->inputs, sizeof solved);
    admit(loop, room, 0, draft->inputs);
    if (DRSLS_CURVES && DRSLS_HARD_ROWS) work_off(solved, draft->inputs);
    for (int e = M; e < PLANNED; e++)
        draft->inputs[e] = clipped(draft->inputs[e], room->range.lower[e % M], room->range.upper[e % M]);
    if (!simulate(loop, draft->inputs)) return 0;
    for (int row = 0; row < LIMIT_ROWS; row++) {
        int r = FIRST_LIMIT + row, c = row_columns[r];
        draft->errors[row] = error_size(loop, row);
        draft->noise[row] =
            is_curved(c) ? larger(noise_at(c, pivot_of(loop, r)), noise_at(c, loop->history[NOW + c])) : 1;
    }
    memcpy(draft->load, loop->disturbance, sizeof draft->load);
    draft->exists = 1, draft->met = 0;
    return 1;
}

/* Solve, recompute the bounds, and widen the margins where those ask for it. Returns 0 if there is no new plan. */
static int make_plan(drsls_loop *loop, const latitude *room) {
    double noise[LIMIT_ROWS + 1], margin[LIMIT_ROWS + 1], extra[LIMIT_ROWS + 1];
    double values[LIMIT_ROWS + 1] = {0}, outbidding;
    int set = scenarios_of(loop), round = 0;
    clipping clips;
    find_constants(loop);
    if (!simulate(loop, NULL)) return 0;
    outbidding = state_program(loop, room);
    for (int row = 0; row < LIMIT_ROWS; row++) {
        noise[row] = loop->plan.exists ? loop->plan.noise[row] : 1;
        margin[row] = noise[row] * margins[set * LIMIT_ROWS + row];
        extra[row] = loop->plan.exists ? HEADROOM * for_model(&loop->plan, set, row) : 0;
    }
    for (int is_wider = 1; is_wider && round < ROUNDS; round++) {
        for (int row = 0; row < LIMIT_ROWS; row++) values[row] = margin[row] + extra[row];
        set_margins(loop, values, outbidding);
        if (!draft_plan(loop, room)) break;
        loop->plan = loop->draft, loop->plan.met = IS_SUPPORTED, is_wider = 0;
        find_clipping(loop, room, set, &clips);
        for (int row = 0; row < LIMIT_ROWS; row++)
            values[row] = loop->values[FIRST_LIMIT + row] + for_model(&loop->plan, set, row);
        for (int limit = 0; limit < LIMITS; limit++) {
            double risk = risk_of(loop, room, &clips, set, limit, values);
            int first = limit_starts[limit], last = limit_starts[limit + 1], can_help = isfinite(risk),
                is_explained = 0;
            if (risk <= tolerances[limit]) continue;
            loop->plan.met = 0;
            for (int row = first; row < last; row++) {
                if (loop->values[FIRST_LIMIT + row] + margin[row] + extra[row] > slacks[row]) can_help = 0;
                is_explained |= for_model(&loop->plan, set, row) > extra[row];
            }
            for (int row = first; row < last && can_help; row++) {
                int r = FIRST_LIMIT + row;
                double slope = is_curved(row_columns[r]) ? slope_at(row_columns[r], pivot_of(loop, r)) : 1;
                double unexplained = is_explained && !round ? 0 : OVERSHOOT * risk / slope;
                extra[row] = larger(extra[row] + unexplained, HEADROOM * for_model(&loop->plan, set, row));
                if (round == ROUNDS - 2) margin[row] = noise[row] * full_margins[set * LIMIT_ROWS + row];
                is_wider = 1;
            }
        }
    }
    return round > 0;
}

static int renew_plan(drsls_loop *loop, const drsls_box *range) {
    latitude room = latitude_of(loop, range);
    int is_sound = !(drsls_alarms(loop) & (DRSLS_OSCILLATION | DRSLS_ACTUATOR));
    loop->failed = !make_plan(loop, &room);
    loop->status = loop->failed || longest_gap(loop) ? DRSLS_FALLBACK
                   : loop->plan.met && is_sound      ? DRSLS_OK
                                                     : DRSLS_RELAXED;
    if (!loop->failed) loop->age = 0;
    return !loop->failed;
}

/* The last plan's input for this step, with its feedback. Past its end, the latest input is held. */
static void follow_plan(const drsls_loop *loop, double *wanted) {
    for (int u = 0; u < M; u++) {
        int e = loop->age * M + u;
        wanted[u] = NAN;
        if (loop->plan.exists && loop->stepping && loop->age < T)
            wanted[u] = user(N + u, straight(N + u, loop->plan.inputs[e]) +
                                        dot(gains + e * T * N, loop->innovations, loop->age * N));
        if (!isfinite(wanted[u])) wanted[u] = acting(loop, u);
    }
}

static void plan(drsls_loop *loop, double *wanted) {
    /* Only a new plan can keep to levels or to moved hard limits. */
    int is_following = longest_gap(loop) && loop->stepping && loop->age <= T / 2 && !DRSLS_LEVELS && !DRSLS_HARD_ROWS;
    int stuck = 0;
    drsls_box pinned = loop->range;
    if (!loop->located || is_following || !renew_plan(loop, &loop->range)) {
        loop->status = DRSLS_FALLBACK;
        follow_plan(loop, wanted);
        return;
    }
    memcpy(wanted, loop->plan.inputs, sizeof(double) * M);
    loop->stepping = 1;
    for (int u = 0; u < M; u++)
        if (loop->stuck[u]) pinned.lower[u] = pinned.upper[u] = acting(loop, u), stuck++;
    /* The others plan around a stuck input. It is still asked for a free plan's, which shows when it is back. */
    if (stuck && stuck < M && renew_plan(loop, &pinned))
        for (int u = 0; u < M; u++)
            if (!loop->stuck[u]) wanted[u] = loop->plan.inputs[u];
}

/* ---- The step -------------------------------------------------------------------------------------------------- */

static void shift(double *table, int rows, int width) {
    for (int i = 0; i < (rows - 1) * width; i++) table[i] = table[i + width];
}

static void estimate(drsls_loop *loop, double *reading) {
    int is_whole = 1, is_first_measure = loop->new_forecast_rows && !loop->measuring;
    if (loop->located && is_first_measure) first_measure(loop);
    if (loop->located) check_reading(loop, reading), observe(loop, reading);
    for (int i = 0; i < N && !loop->located; i++) { /* there is no prediction yet to hold it against */
        loop->outputs[i].verdict = isnan(reading[i]) || is_readable(i, reading[i]) ? 0 : DRSLS_REJECTED;
        if (!is_readable(i, reading[i])) is_whole = 0, loop->outputs[i].gap = one_more(loop->outputs[i].gap);
    }
    if (!loop->located && is_whole) place_at(loop, reading), loop->located = 1;
    if (is_first_measure && !loop->measuring) first_measure(loop);
    if (loop->new_forecast_rows)
        loop->known = loop->new_forecast_rows;
    else if (loop->known)
        shift(loop->forecast, T + 1, D), loop->known--;
    for (int d = 0; d < D && loop->known; d++) loop->history[NOW + N + M + d] = loop->forecast[d];
    loop->new_forecast_rows = 0;
}

static void act(drsls_loop *loop, double *input) {
    if (loop->status != DRSLS_OK) { /* a plan's first input has been through the gate */
        latitude room = latitude_of(loop, &loop->range);
        for (int u = 0; u < M; u++)
            if (longest_gap(loop) >= T && !isnan(safe[u])) input[u] = safe[u];
        admit(loop, &room, 1, input);
    }
    for (int u = 0; u < M; u++) {
        loop->waits[u] = input[u] != loop->handed[u] ? dwell[u] - 1 : loop->waits[u] - (loop->waits[u] > 0);
        loop->earlier[u] = acting(loop, u), loop->handed[u] = input[u];
        loop->history[NOW + N + u] = straight(N + u, input[u]);
    }
    shift(loop->reference, T + 1, N);
    if (loop->references_advance) shift(loop->reference + FIRST_INPUT, T, M);
    for (int r = 0; r < ROWS; r++)
        if (row_groups[r] >= 0 && loop->advancing[row_groups[r]])
            loop->offsets[r] = loop->offsets[row_nexts[r]], loop->prices[r] = loop->prices[row_nexts[r]];
}

int drsls_step(drsls_loop *loop, const double *x, const double *x_ref, double *u) {
    double reading[N], input[M];
    for (int i = 0; i < N; i++) reading[i] = x ? straight(i, x[i]) : NAN;
    loop->bad_set_point = x_ref && drsls_set_points(loop, x_ref, 1);
    take_applied(loop);
    estimate(loop, reading);
    plan(loop, input);
    act(loop, input);
    if (u) memcpy(u, input, sizeof input);
    return loop->status == DRSLS_OK && loop->bad_set_point ? DRSLS_RELAXED : loop->status;
}

size_t drsls_size(void) { return sizeof(drsls_loop); }

const double *drsls_planned_inputs(const drsls_loop *loop) { return loop->plan.exists ? loop->plan.inputs : NULL; }

void drsls_reset(drsls_loop *loop, const double *x, const double *u) {
    double start[N], held[M];
    int is_located = are_sane(x, 1, 0, N);
    for (int i = 0; i < N; i++) start[i] = is_located ? straight(i, x[i]) : mean[i];
    memcpy(held, are_sane(u, 1, N, M) ? u : first_input, sizeof held);
    memset(loop, 0, sizeof *loop);
    memcpy(loop->reference, first_reference, sizeof loop->reference);
    memcpy(loop->set_point, first_reference, sizeof loop->set_point);
    memcpy(loop->offsets, first_offsets, sizeof loop->offsets);
    memcpy(loop->prices, first_prices, sizeof loop->prices);
    for (int g = 0; g < DRSLS_GROUPS; g++) loop->advancing[g] = first_advancing[g];
    for (int i = 0; i < N; i++) loop->outputs[i].last = loop->outputs[i].furthest = NAN;
    for (int i = 0; i < N; i++) loop->outputs[i].square = 1, loop->outputs[i].heading = 1;
    for (int d = N + M; d < COLUMNS; d++) loop->history[NOW + d] = mean[d];
    for (int i = 0; i < M; i++) {
        loop->range.lower[i] = first_range[i], loop->range.upper[i] = first_range[M + i];
        loop->handed[i] = loop->earlier[i] = loop->usual[i] = held[i];
        loop->history[NOW + N + i] = straight(N + i, held[i]);
    }
    loop->references_advance = REFERENCES_ADVANCE, loop->updates = -1, loop->located = is_located;
    place_at(loop, start);
    if (!is_located) return;
    if (ADAPT > 0) { /* the disturbance is the one that holds the plant here, so that the start makes no bump */
        for (int i = 0; i < N; i++) loop->disturbance[i] = start[i] - predict(i, loop->history);
        memcpy(loop->anchor, loop->history, sizeof loop->anchor);
        loop->learnt = 1, loop->unproven_rest = REST_STEPS;
    }
    renew_plan(loop, &loop->range);
}

/* ---- News ------------------------------------------------------------------------------------------------------ */

static int set_table(double *target, int steps, int first, int width, const double *table, int rows) {
    if (!width || !are_sane(table, rows, first, width)) return -1;
    for (int k = 0; k < steps; k++)
        memcpy(target + k * width, table + (k < rows ? k : rows - 1) * width, sizeof(double) * (size_t)width);
    return 0;
}

int drsls_set_points(drsls_loop *loop, const double *table, int rows) {
    return set_table(loop->reference, T + 1, 0, N, table, rows);
}

int drsls_set_applied(drsls_loop *loop, const double *u) {
    if (set_table(loop->applied, 1, N, M, u, 1)) return -1;
    loop->has_applied = 1;
    return 0;
}

int drsls_set_input_reference(drsls_loop *loop, const double *table, int rows) {
    if (!HAS_INPUT_REFERENCE || set_table(loop->reference + FIRST_INPUT, T, N, M, table, rows)) return -1;
    loop->references_advance = 1;
    return 0;
}

int drsls_set_disturbances(drsls_loop *loop, const double *table, int rows) {
    if (set_table(loop->forecast, T + 1, N + M, D, table, rows)) return -1;
    loop->new_forecast_rows = rows;
    return 0;
}

/* Exchange a group's prices or offsets, one for each step, with those in `values`. */
static void swap_group(double *of_rows, int group, double *values) {
    for (int k = 0, r = group_firsts[group]; k < T; k++, r = row_nexts[r]) {
        double old = of_rows[r];
        of_rows[r] = values[k], values[k] = old;
    }
}

static int read_preview(const double *values, int count, double factor, double *preview) {
    if (!values || count < 1 || count > T + 1) return 0;
    for (int k = 0; k < T; k++)
        if (!(fabs(preview[k] = factor * values[k < count ? k : count - 1]) < LARGEST)) return 0;
    return 1;
}

static int hard_limits_agree(drsls_loop *loop, const drsls_box *range) {
    double input[M];
    memcpy(input, loop->handed, sizeof input);
    for (int later = 0; later < T && DRSLS_HARD_ROWS; later++)
        if (!refuge(loop, range, later, input)) return 0;
    return 1;
}

int drsls_set_price(drsls_loop *loop, int price, const double *values, int count) {
    double preview[T];
    if (price < 0 || price >= DRSLS_PRICES || !read_preview(values, count, 1, preview)) return -1;
    swap_group(loop->prices, price, preview);
    loop->advancing[price] = 1;
    return 0;
}

int drsls_set_limit(drsls_loop *loop, int limit, const double *values, int count) {
    double preview[T];
    int group, was_advancing, is_crossed = 0;
    if (limit < 0 || limit >= DRSLS_GROUPS - DRSLS_PRICES) return -1;
    if (!read_preview(values, count, -group_signs[group = DRSLS_PRICES + limit], preview)) return -1;
    for (int k = 0, r = group_opposites[group]; k < T && r >= 0; k++, r = row_nexts[r])
        is_crossed |= preview[k] + loop->offsets[r] > 0;
    if (is_crossed) return -1;
    swap_group(loop->offsets, group, preview);
    was_advancing = loop->advancing[group], loop->advancing[group] = 1;
    if (row_roles[group_firsts[group]] != HARD || hard_limits_agree(loop, &loop->range)) return 0;
    swap_group(loop->offsets, group, preview);
    loop->advancing[group] = was_advancing;
    return -1;
}

int drsls_set_range(drsls_loop *loop, int input, double lower, double upper) {
    drsls_box range = loop->range;
    if (input < 0 || input >= M || !(-LARGEST < lower && lower <= upper && upper < LARGEST)) return -1;
    range.lower[input] = is_stepped(input) ? nearest_level(input, lower, lower, upper) : lower;
    range.upper[input] = is_stepped(input) ? nearest_level(input, upper, lower, upper) : upper;
    if (isnan(range.lower[input]) || !hard_limits_agree(loop, &range)) return -1;
    loop->range = range;
    return 0;
}
