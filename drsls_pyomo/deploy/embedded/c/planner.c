/* ---- The plan -------------------------------------------------------------------------------------------------- */

/* Through a curve, a cost counts by the slope there. Only the ratios between the terms change. */
static double curve_factor(const drsls_loop *loop, int r) {
    double slope =
        is_curved(row_columns[r]) ? slope_at(row_columns[r], loop->estimate.history[NOW + row_columns[r]]) : 1;
    return row_is_squared[r] ? slope * slope : slope;
}

/* The terms are the moves, the walls of the inputs, and then the task's rows. Returns the factor on the limits. */
static double state_program(drsls_loop *loop, const admissible *room) {
    double lead = 0, largest_change = 1;
    for (int r = 0; r < ROWS && DRSLS_CURVES; r++) lead += row_shares[r] * curve_factor(loop, r);
    for (int i = 0; i < DRSLS_TERMS; i++) {
        drsls_term *term = loop->terms + i;
        int r = term_rows[i], at = shape_starts[i], count = shape_starts[i + 1] - at - 1;
        term->a = term_slopes + term_starts[i], term->size = term_sizes[i], term->offset = 0;
        term->first = term_firsts[i], term->last = term->first + term_starts[i + 1] - term_starts[i];
        shape(term, shape_kinks + at, shape_slopes + at, count);
        if (i < PLANNED) continue;
        if (i < FIRST_TASK_TERM) {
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
        double before = clipped(room->before[u], room->range.lower[u] - rates[u], room->range.upper[u] + rates[u]);
        loop->terms[u].offset = (mean[N + u] - straight(N + u, before)) / spread[N + u];
    }
    return largest_change < 10 ? 1 : pow(10, floor(log10(largest_change))); /* no price may buy a limit */
}

/* A limit's term has a kink where its back-off begins, and one at the limit itself. */
static void set_backoffs(drsls_loop *loop, const double *backoffs, double outbidding) {
    for (int i = FIRST_TASK_TERM; i < DRSLS_TERMS; i++) {
        int row = term_rows[i] - FIRST_LIMIT;
        if (row >= 0) {
            const double *slopes = shape_slopes + shape_starts[i];
            double *own = loop->limit_shapes + DRSLS_LIMIT_SHAPE * row;
            double begins = -clipped(backoffs[row] / row_sizes[term_rows[i]], -LARGEST, LARGEST);
            own[0] = smaller(begins, 0), own[1] = larger(begins, 0); /* its kinks, and then its slopes */
            own[2] = 0, own[3] = begins > 0 ? slopes[2] - slopes[1] : slopes[1], own[4] = slopes[2];
            shape(loop->terms + i, own, own + 2, 2);
            loop->terms[i].scale = outbidding;
        }
    }
}

/* Solve the LP into the draft. The solver is trusted for nothing: the model is run on its inputs. */
static int draft_plan(drsls_loop *loop, const admissible *room) {
    program lp = {loop->terms, loop->edges, loop->basis, &loop->updates, loop->moving, PLANNED, DRSLS_TERMS};
    drsls_box box = box_of(room);
    drsls_plan *draft = &loop->draft;
    if (!best_choice(loop, &lp, room, &box, draft->inputs)) return 0;
    for (int k = T - 1; k > 0; k--) /* from a row for each block to one for each step */
        memmove(draft->inputs + k * M, draft->inputs + blocks_of_steps[k] * M, sizeof(double) * M);
    admit(loop, room, 0, draft->inputs);
    for (int k = 1; k < T; k++) clip_to(&room->range, draft->inputs + k * M);
    if (!simulate(loop, draft->inputs)) return 0;
    for (int row = 0; row < LIMIT_ROWS; row++) {
        int r = FIRST_LIMIT + row, c = row_columns[r];
        draft->errors[row] = FACTORS && backoff_sources[row] == row ? error_size(loop, row) : 0;
        draft->noise[row] = 1;
        if (is_curved(c))
            draft->noise[row] = larger(noise_at(c, pivot_of(loop, r)), noise_at(c, loop->estimate.history[NOW + c]));
    }
    draft->exists = 1, draft->met = 0;
    return 1;
}

typedef struct { /* by limit row */
    double noise[LIMIT_ROWS + 1], fixed[LIMIT_ROWS + 1], variable[LIMIT_ROWS + 1], total[LIMIT_ROWS + 1];
} backoff_terms;

static void add_up(backoff_terms *terms) {
    double shared[LIMIT_ROWS + 1] = {0};
    for (int row = 0; row < LIMIT_ROWS; row++)
        if (backoff_sources[row] == row)
            shared[backoff_groups[row]] = larger(shared[backoff_groups[row]], terms->variable[row]);
    for (int row = 0; row < LIMIT_ROWS; row++)
        terms->total[row] = terms->fixed[backoff_sources[row]] + shared[backoff_groups[row]];
}

/* Raise the back-offs of a limit that fails. Returns 0 if that cannot help, since the plan has not kept them. */
static int raise_backoffs(const drsls_loop *loop, int mode, int limit, double risk, int round, backoff_terms *terms) {
    int is_explained = 0;
    for (int k = covered_starts[limit]; k < covered_starts[limit + 1]; k++) {
        int row = covered[k];
        if (!isfinite(risk) || loop->values[FIRST_LIMIT + row] + terms->total[row] > round_offs[row]) return 0;
        is_explained |= !round && for_model(&loop->plan, mode, row) > terms->variable[row];
    }
    for (int row = limit_starts[limit]; row < limit_starts[limit + 1]; row++) {
        int r = FIRST_LIMIT + row;
        double slope = is_curved(row_columns[r]) ? slope_at(row_columns[r], pivot_of(loop, r)) : 1;
        double wider = terms->variable[row] + (is_explained ? 0 : OVERSHOOT * risk / slope);
        terms->variable[row] = larger(wider, HEADROOM * for_model(&loop->plan, mode, row));
        if (round == ROUNDS - 2) terms->fixed[row] = terms->noise[row] * full_margins[mode * LIMIT_ROWS + row];
    }
    return 1;
}

/* Solve, recompute the bounds, and raise the back-offs where those ask for it. Returns 0 if there is no new plan. */
static int make_plan(drsls_loop *loop, const admissible *room) {
    const drsls_plan *last = &loop->plan;
    backoff_terms terms = {{0}, {0}, {0}, {0}};
    double outbidding;
    int mode = mode_of(loop), round = 0;
    find_constants(loop);
    if (!simulate(loop, NULL)) return 0;
    outbidding = state_program(loop, room);
    for (int row = 0; row < LIMIT_ROWS; row++) {
        terms.noise[row] = last->exists ? last->noise[row] : 1;
        terms.fixed[row] = terms.noise[row] * margins[mode * LIMIT_ROWS + row];
        terms.variable[row] =
            last->exists ? larger(HEADROOM * for_model(last, mode, row), FADE * last->carried[row]) : 0;
        loop->draft.carried[row] = terms.variable[row];
    }
    for (int is_raised = 1; is_raised && round < ROUNDS; round++) {
        add_up(&terms);
        set_backoffs(loop, terms.total, outbidding);
        if (!draft_plan(loop, room)) break;
        loop->plan = loop->draft;
        loop->plan.met = IS_SUPPORTED;
        is_raised = 0;
        for (int row = 0; row < LIMIT_ROWS; row++)
            if (is_earlier[row] && loop->values[FIRST_LIMIT + row] > round_offs[row]) loop->plan.met = 0;
        for (int limit = 0; limit < LIMITS; limit++) {
            double risk = risk_of(loop, room, mode, limit);
            if (risk <= tolerances[limit]) continue;
            loop->plan.met = 0;
            is_raised |= raise_backoffs(loop, mode, limit, risk, round, &terms);
        }
    }
    return round > 0;
}
