/* ---- The input filter: the last word on every input ------------------------------------------------------------- */

typedef struct { /* what this step's input has to keep to */
    drsls_box range;
    double before[M], commanded[M];
    int waits[M];
} admissible;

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
static drsls_box box_of(const admissible *room) {
    drsls_box box;
    for (int u = 0; u < M; u++) {
        double least = room->range.lower[u], most = room->range.upper[u], before = room->before[u];
        double lower = clipped(before - rates[u], least, most), upper = clipped(before + rates[u], least, most);
        if (is_stepped(u) && !isnan(nearest_level(u, before, least, most))) {
            double lowest = nearest_level(u, lower, lower, upper);
            if (room->waits[u] && nearest_level(u, room->commanded[u], least, most) == room->commanded[u])
                lower = upper = room->commanded[u];
            else if (isnan(lowest))
                lower = upper = nearest_level(u, before, least, most);
            else
                upper = nearest_level(u, upper, lower, upper), lower = lowest;
        }
        box.lower[u] = lower, box.upper[u] = upper;
    }
    return box;
}

static int add_part(drsls_box *parts, int count, const drsls_box *box, int u, double lower, double upper) {
    if (!(lower <= upper)) return count;
    parts[count] = *box;
    parts[count].lower[u] = lower, parts[count].upper[u] = upper;
    return count + 1;
}

static int branch_on_levels(const double *input, const drsls_box *box, int u, drsls_box *parts) {
    double ends[3][2] = {{NAN, NAN}, {NAN, NAN}, {NAN, NAN}}; /* of the levels below it, above it, and at it */
    int count = 0, is_above_nearer;
    if (!is_stepped(u) || box->lower[u] == box->upper[u]) return 0;
    for (int k = level_starts[u]; k < level_starts[u + 1]; k++) {
        double near = LP_TOLERANCE * (levels[level_starts[u + 1] - 1] - levels[level_starts[u]]);
        double *part = ends[fabs(levels[k] - input[u]) <= near ? 2 : levels[k] > input[u]];
        if (box->lower[u] <= levels[k] && levels[k] <= box->upper[u])
            part[1] = levels[k], part[0] = isnan(part[0]) ? levels[k] : part[0];
    }
    if (!isnan(ends[2][0]) && dwell[u] == 1) return 0; /* a longer dwell binds a plan only once the box is closed */
    is_above_nearer = !(input[u] - ends[0][1] < ends[1][0] - input[u]);
    for (int k = 0; k < 3; k++) {
        const double *part = ends[k == 2 || is_above_nearer ? k : 1 - k];
        count = add_part(parts, count, box, u, part[0], part[1]);
    }
    return count;
}

static int branch_on_least_move(const admissible *room, const double *input, const drsls_box *box, int u,
                                drsls_box *parts) {
    double least = least_moves[u], last = room->commanded[u], lower = box->lower[u], upper = box->upper[u];
    int count;
    if (!(lower <= last && last <= upper) || lower == upper || !(fabs(input[u] - last) < least)) return 0;
    count = add_part(parts, 0, box, u, larger(lower, last - least), last - least);
    count = add_part(parts, count, box, u, last + least, smaller(upper, last + least));
    return add_part(parts, count, box, u, last, last);
}

static int is_on(const admissible *room, const double *input, int u) {
    return input[u] > room->range.lower[u] + LP_TOLERANCE * spread[N + u];
}

/* Either the first input that is on goes off, or the second does. The rate gives way only if it has to. */
static int branch_apart(const admissible *room, const double *input, const drsls_box *box, int group,
                        drsls_box *parts) {
    const double *off = room->range.lower;
    int on[2], found = 0, count = 0, lesser;
    for (int k = exclusive_starts[group]; k < exclusive_starts[group + 1] && found < 2; k++)
        if (is_on(room, input, exclusive[k])) on[found++] = exclusive[k];
    if (found < 2) return 0;
    for (int k = 0; k < 2; k++)
        if (box->lower[on[k]] <= off[on[k]]) count = add_part(parts, count, box, on[k], off[on[k]], off[on[k]]);
    lesser = on[input[on[1]] - off[on[1]] < input[on[0]] - off[on[0]]];
    return count ? count : add_part(parts, 0, box, lesser, off[lesser], off[lesser]);
}

/* Up to three smaller boxes that hold every choice, the likeliest last. Returns how many: 0 if `input` will do. */
static int branch(const admissible *room, const double *input, const drsls_box *box, drsls_box *parts) {
    int count = 0;
    for (int u = 0; u < M && HAS_GAPS && !count; u++)
        if (!(count = branch_on_levels(input, box, u, parts))) count = branch_on_least_move(room, input, box, u, parts);
    for (int group = 0; group < EXCLUSIVE_GROUPS && !count; group++)
        count = branch_apart(room, input, box, group, parts);
    return count;
}

static void clip_to(const drsls_box *box, double *input) {
    for (int u = 0; u < M; u++) input[u] = clipped(input[u], box->lower[u], box->upper[u]);
}

/* Into the box, and then into the nearest branch for as long as there are any. */
static void move_inside(const admissible *room, drsls_box box, double *input) {
    drsls_box parts[3];
    clip_to(&box, input);
    for (int count; (count = branch(room, input, &box, parts)) > 0; clip_to(&box, input)) {
        double best = INFINITY;
        for (int k = 0; k < count; k++) {
            double distance = 0;
            for (int u = 0; u < M; u++)
                distance += fabs(clipped(input[u], parts[k].lower[u], parts[k].upper[u]) - input[u]) / spread[N + u];
            if (!k || distance < best) best = distance, box = parts[k];
        }
    }
    for (int u = 0; u < M; u++) {
        double level = is_stepped(u) ? nearest_level(u, input[u], box.lower[u], box.upper[u]) : NAN;
        if (!isnan(level)) input[u] = level;
    }
    for (int k = 0; k < exclusive_starts[EXCLUSIVE_GROUPS]; k++)
        if (!is_on(room, input, exclusive[k])) input[exclusive[k]] = room->range.lower[exclusive[k]];
}

/* The walls of the inputs, in spreads about the logged mean: of a whole plan, or else of this step's alone. */
static void set_walls(drsls_loop *loop, const admissible *room, const drsls_box *box, int is_plan) {
    for (int u = 0; u < M; u++) {
        int held = 1;
        if (box->lower[u] == box->upper[u])
            held = box->lower[u] != room->commanded[u] ? switch_holds[u] : room->waits[u] ? room->waits[u] : dwell[u];
        for (int block = 0; block < (is_plan ? PLANNED / M : 1); block++) {
            int k = block_starts[block];
            double reach = DRSLS_CURVES ? smaller(rates[u], LARGEST) * k : INFINITY, ends[2];
            int is_boxed = !is_plan || (HAS_GAPS && k < held);
            ends[0] = is_boxed ? box->lower[u] : larger(room->range.lower[u], box->lower[u] - reach);
            ends[1] = is_boxed ? box->upper[u] : smaller(room->range.upper[u], box->upper[u] + reach);
            for (int side = 0; side < 2; side++)
                loop->walls[2 * (block * M + u) + side] =
                    ((is_plan ? straight(N + u, ends[side]) : ends[side]) - mean[N + u]) / spread[N + u];
        }
    }
}

/* Branch and bound on this step's inputs. `inputs` gets the best answer, in the user's units. */
static int best_choice(drsls_loop *loop, program *lp, const admissible *room, const drsls_box *box, double *inputs) {
    double best = INFINITY, x[PLANNED];
    int open = 1, is_plan = lp->terms == loop->terms;
    loop->branches[0] = *box;
    for (int tried = 0; open && tried < MOST_BRANCHES; tried++) {
        drsls_box part = loop->branches[--open];
        double cost, first[M];
        int added;
        set_walls(loop, room, &part, is_plan);
        if (!minimise(lp, x) || !((cost = HAS_GAPS ? objective(lp) : 0) < best)) continue;
        for (int i = 0; i < lp->size; i++) {
            x[i] = mean[N + i % M] + spread[N + i % M] * x[i];
            if (is_plan) x[i] = user(N + i % M, x[i]);
        }
        memcpy(first, x, sizeof first);
        clip_to(&part, first);
        open += added = branch(room, first, &part, loop->branches + open);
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
static int nearest(drsls_loop *loop, const admissible *room, const drsls_box *box, const double *constants,
                   int minds_stuck, double *input) {
    static const double DISTANCE[] = {-1, 1}, FREE[] = {0, 0};
    int updates = -1;
    program lp = {loop->filter,           loop->filter_edges, loop->filter_basis, &updates, loop->moving, M,
                  2 * M + DRSLS_HARD_ROWS};
    double found[M];
    for (int i = 0; i < 2 * M; i++) {
        drsls_term *term = loop->filter + i;
        int u = i % M;
        term->a = ONE, term->first = u, term->last = u + 1, term->size = 1;
        term->offset = i < M ? (mean[N + u] - input[u]) / spread[N + u] : 0;
        shape(term, i < M ? ZERO : loop->walls + 2 * u, i < M ? DISTANCE : BETWEEN, i < M ? 1 : 2);
        if (minds_stuck && loop->actuators[u].is_stuck) term->scale = STUCK_WEIGHT;
    }
    for (int h = 0; h < DRSLS_HARD_ROWS; h++) {
        drsls_term *term = loop->filter + 2 * M + h;
        term->a = hard_scaled + h * M, term->first = 0, term->last = M, term->size = 1;
        term->offset = isinf(constants[h]) ? 0 : (constants[h] + dot(hard_slopes + h * M, mean + N, M)) / hard_sizes[h];
        shape(term, ZERO, isinf(constants[h]) ? FREE : AT_MOST, 1);
    }
    if (!best_choice(loop, &lp, room, box, found)) return 0;
    move_inside(room, *box, found);
    if (!keeps_hard_limits(found, constants)) return 0;
    memcpy(input, found, sizeof found);
    return 1;
}

/* The same within the range alone, and under the hard limits other than rates as they will stand `later` steps on. */
static int feasible(drsls_loop *loop, const drsls_box *range, int later, double *input) {
    double constants[DRSLS_HARD_ROWS + 1];
    admissible loose;
    loose.range = *range;
    for (int u = 0; u < M; u++) loose.before[u] = input[u], loose.commanded[u] = NAN, loose.waits[u] = 0;
    for (int h = 0; h < DRSLS_HARD_ROWS; h++) {
        int r = hard_rows[h];
        for (int k = 0; k < later && row_groups[r] >= 0 && loop->advancing[row_groups[r]]; k++) r = row_nexts[r];
        constants[h] = row_is_move[r] ? -INFINITY : loop->offsets[r];
    }
    return nearest(loop, &loose, range, constants, 0, input);
}

static void admit(drsls_loop *loop, const admissible *room, int minds_stuck, double *input) {
    drsls_box box = box_of(room);
    double constants[DRSLS_HARD_ROWS + 1], other[M];
    move_inside(room, box, input);
    if (!DRSLS_HARD_ROWS) return;
    for (int h = 0; h < DRSLS_HARD_ROWS; h++)
        constants[h] = loop->offsets[hard_rows[h]] + dot(hard_before + h * M, room->before, M);
    if (keeps_hard_limits(input, constants) || nearest(loop, room, &box, constants, minds_stuck, input)) return;
    memcpy(other, room->before, sizeof other);
    if (feasible(loop, &room->range, 0, other)) memcpy(input, other, sizeof other);
}
