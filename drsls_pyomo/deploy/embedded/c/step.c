/* ---- The step: monitor, estimate, plan, act -------------------------------------------------------------------- */

static admissible admissible_in(const drsls_loop *loop, const drsls_box *range) {
    admissible room;
    room.range = *range;
    for (int u = 0; u < M; u++) {
        room.before[u] = acting(loop, u);
        room.commanded[u] = loop->commanded[u];
        room.waits[u] = loop->waits[u];
    }
    return room;
}

static void take_applied(drsls_loop *loop) {
    for (int u = 0; u < M; u++) {
        double applied = loop->applied[u], tolerance = smaller(FOLLOW_SPREADS * spread[N + u], rates[u] / 2);
        loop->implausible[N + u] = loop->has_applied && !is_readable(N + u, straight(N + u, applied));
        if (loop->implausible[N + u]) applied = loop->commanded[u];
        if (loop->has_applied) loop->estimate.history[NOW + N + u] = straight(N + u, applied);
        if (loop->stepping && loop->has_applied && !is_ignored[STUCK])
            judge_actuator(loop->actuators + u, loop->commanded[u], applied, loop->earlier[u], tolerance);
        else if (loop->stepping)
            loop->actuators[u].misses = loop->actuators[u].is_stuck = 0;
    }
    loop->has_applied = 0;
}

static void take_set_point(drsls_loop *loop) {
    int is_new_task = 0;
    for (int i = 0; i < N; i++) {
        loop->implausible[i] = 0;
        for (int k = 0; k <= T && is_tracked[i]; k++)
            loop->implausible[i] |= !is_readable(i, straight(i, loop->reference[k * N + i]));
        for (int k = 0; k <= T && loop->implausible[i]; k++) loop->reference[k * N + i] = loop->set_point[i];
        is_new_task |= fabs(loop->reference[i] - loop->set_point[i]) > SWING_SPREADS * spread[i];
        loop->set_point[i] = loop->reference[i];
    }
    for (int i = 0; i < N && is_new_task; i++) { /* swings that follow a new set point are not the loop's own */
        loop->outputs[i].swing.swings = loop->outputs[i].swing.swings > 0;
        loop->outputs[i].swing.turns = 0;
    }
}

/* Their present values, with NAN where none is known. A forecast counts up to its first gap. */
static void take_disturbances(drsls_loop *loop, double *measured) {
    int sound = 0;
    if (loop->known) shift(loop->forecast, loop->known--, D);
    for (int is_sound = 1; sound < loop->news_rows && is_sound; sound += is_sound)
        for (int d = 0; d < D; d++) is_sound &= is_readable(N + M + d, loop->news[sound * D + d]);
    if (sound) memcpy(loop->forecast, loop->news, sizeof loop->forecast), loop->known = sound;
    for (int d = 0; d < D; d++) {
        loop->implausible[N + M + d] = loop->news_rows && !is_readable(N + M + d, loop->news[d]);
        measured[d] = loop->known ? loop->forecast[d] : NAN;
        if (loop->news_rows && !loop->implausible[N + M + d]) measured[d] = loop->news[d];
    }
    loop->news_rows = 0;
}

/* There is no prediction yet to hold the reading against. It waits one step for a missing one. */
static void locate(drsls_loop *loop, double *signals) {
    double row[COLUMNS], state[STATES], news[N + D] = {0};
    int missing = 0, first_gap = 0;
    for (int i = N - 1; i >= 0; i--) {
        drsls_output_monitors *output = loop->outputs + i;
        judge_gap(&output->gap, !isnan(signals[i]));
        output->sensor.state = isnan(signals[i]) || is_readable(i, signals[i]) ? SOUND : REJECTED;
        if (!is_readable(i, signals[i])) signals[i] = NAN, missing++, first_gap = output->gap.gap;
    }
    if (missing == N || (missing && first_gap <= 1)) {
        for (int i = 0; i < N; i++)
            if (isnan(signals[i])) loop->estimate.gaps[i].steps = one_more(loop->estimate.gaps[i].steps);
        return;
    }
    memcpy(row, loop->estimate.history + NOW, sizeof row);
    for (int i = 0; i < N + D; i++)
        if (!isnan(signals[i])) row[column_of(i)] = signals[i];
    start_estimate(&loop->estimate, row, 0, loop->remembered);
    state_at(row, 0, loop->remembered, state);
    for (int i = N; i < N + D && REMEMBERS; i++) news[i] = isnan(signals[i]) ? 0 : signals[i] - expected(state, i);
    add_product(loop->estimate.ahead, SPARSE(estimator_K), news);
    loop->measuring = loop->known > 0;
    loop->located = 1;
}

static void update_estimate(drsls_loop *loop, double *signals) {
    double state[STATES], innovations[N + D], row[COLUMNS];
    int answered[N], has_fallen_silent = 0;
    if (loop->known && !loop->measuring) first_measure(&loop->estimate, signals + N), loop->measuring = 1;
    for (int i = 0; i < N; i++) answered[i] = loop->outputs[i].response.state != NO_RESPONSE;
    memcpy(state, loop->estimate.ahead, sizeof state);
    add_inputs(state, loop->estimate.history + NOW + N);
    check_readings(loop, signals, state);
    observe(&loop->estimate, state, signals, innovations);
    if (loop->plan.exists && loop->age < T)
        memcpy(loop->innovations + loop->age++ * N, innovations, sizeof(double) * N);
    memcpy(row, loop->estimate.history + NOW, sizeof row);
    for (int i = 0; i < N; i++) {
        drsls_output_monitors *output = loop->outputs + i;
        if (output->sensor.repeats && !output->sensor.state) advance_in_place(output->learnt, i, innovations[i]);
        if (output->response.state == NO_RESPONSE) row[i] = modelled_output(loop, i), has_fallen_silent |= answered[i];
    }
    if (has_fallen_silent) start_estimate(&loop->estimate, row, 1, NULL); /* what explained that reading is no load */
}

static int renew_plan(drsls_loop *loop, const drsls_box *range) {
    admissible room = admissible_in(loop, range);
    loop->failed = !make_plan(loop, &room);
    loop->status = best_status(loop, loop->plan.met ? DRSLS_OK : DRSLS_RELAXED);
    if (!loop->failed) loop->age = 0;
    return !loop->failed;
}

/* The last plan's input for this step, with its feedback. Past its end, the latest input is held. */
static void follow_plan(const drsls_loop *loop, double *wanted) {
    for (int u = 0; u < M; u++) {
        int e = loop->age * M + u;
        wanted[u] = NAN;
        if (loop->plan.exists && loop->stepping && loop->age < T)
            wanted[u] =
                user(N + u, straight(N + u, loop->plan.inputs[e]) + row_times(SPARSE(gains), e, loop->innovations));
        if (!isfinite(wanted[u])) wanted[u] = acting(loop, u);
    }
}

static void plan(drsls_loop *loop, double *wanted) {
    drsls_box pinned = loop->range;
    int pins = 0;
    if (!loop->located || !renew_plan(loop, &loop->range)) {
        loop->status = DRSLS_FALLBACK;
        follow_plan(loop, wanted);
        return;
    }
    memcpy(wanted, loop->plan.inputs, sizeof(double) * M);
    loop->stepping = 1;
    for (int u = 0; u < M; u++) {
        double level = loop->actuators[u].is_stuck ? acting(loop, u) : parked_at(loop, u);
        if (!isnan(level)) pinned.lower[u] = pinned.upper[u] = level, pins++;
    }
    /* The others plan around it. A stuck one is still asked for a free plan's input, which shows when it is back. */
    if (pins && pins < M && renew_plan(loop, &pinned))
        for (int u = 0; u < M; u++)
            if (!loop->actuators[u].is_stuck) wanted[u] = loop->plan.inputs[u];
}

static void act(drsls_loop *loop, double *input) {
    if (loop->status != DRSLS_OK) { /* a plan's first input has been through the filter */
        admissible room = admissible_in(loop, &loop->range);
        for (int u = 0; u < M; u++)
            if (!isnan(parked_at(loop, u))) input[u] = parked_at(loop, u);
        admit(loop, &room, 1, input);
    }
    for (int u = 0; u < M; u++) {
        loop->waits[u] = input[u] != loop->commanded[u] ? dwell[u] - 1 : loop->waits[u] - (loop->waits[u] > 0);
        follow_sound_input(loop, u);
        loop->earlier[u] = acting(loop, u);
        loop->commanded[u] = input[u];
        loop->estimate.history[NOW + N + u] = straight(N + u, input[u]);
    }
    shift(loop->reference, T + 1, N);
    if (loop->references_advance) shift(loop->reference + FIRST_INPUT, T, M);
    for (int r = 0; r < ROWS; r++)
        if (row_groups[r] >= 0 && loop->advancing[row_groups[r]])
            loop->offsets[r] = loop->offsets[row_nexts[r]], loop->prices[r] = loop->prices[row_nexts[r]];
}

int drsls_step(drsls_loop *loop, const double *x, const double *x_ref, double *u) {
    double signals[N + D], input[M];
    for (int i = 0; i < N; i++) signals[i] = x ? straight(i, x[i]) : NAN;
    loop->bad_set_point = x_ref && drsls_set_points(loop, x_ref, 1);
    take_applied(loop);
    take_set_point(loop);
    take_disturbances(loop, signals + N);
    (loop->located ? update_estimate : locate)(loop, signals);
    plan(loop, input);
    act(loop, input);
    if (u) memcpy(u, input, sizeof input);
    return loop->status == DRSLS_OK && loop->bad_set_point ? DRSLS_RELAXED : loop->status;
}

size_t drsls_size(void) { return sizeof(drsls_loop); }

const double *drsls_planned_inputs(const drsls_loop *loop) { return loop->plan.exists ? loop->plan.inputs : NULL; }

void drsls_reset(drsls_loop *loop, const double *x, const double *u) {
    double row[COLUMNS], held[M];
    int is_placed = are_sane(x, 1, 0, N);
    for (int c = 0; c < COLUMNS; c++) row[c] = c < N && is_placed ? straight(c, x[c]) : mean[c];
    memcpy(held, are_sane(u, 1, N, M) ? u : first_input, sizeof held);
    memset(loop, 0, sizeof *loop);
    memcpy(loop->reference, first_reference, sizeof loop->reference);
    memcpy(loop->set_point, first_reference, sizeof loop->set_point);
    memcpy(loop->offsets, first_offsets, sizeof loop->offsets);
    memcpy(loop->prices, first_prices, sizeof loop->prices);
    for (int s = 0; s < STATES && REMEMBERS; s++) loop->remembered[s] = first_remembered[s];
    for (int g = 0; g < DRSLS_GROUPS; g++) loop->advancing[g] = first_advancing[g];
    for (int i = 0; i < M; i++) {
        loop->range.lower[i] = first_range[i], loop->range.upper[i] = first_range[M + i];
        loop->commanded[i] = loop->earlier[i] = loop->sound_inputs[i] = held[i];
        row[N + i] = straight(N + i, held[i]);
    }
    loop->references_advance = REFERENCES_ADVANCE;
    loop->updates = -1;
    loop->located = is_placed && !REMEMBERS; /* with a season to keep to, x is the next step's own reading */
    start_monitors(loop);
    start_estimate(&loop->estimate, row, is_placed, loop->remembered);
    if (is_placed) renew_plan(loop, &loop->range);
}

void drsls_acknowledge(drsls_loop *loop) {
    for (int i = 0; i < N; i++) {
        if (!reading_state(loop->outputs + i)) continue;
        if (loop->located && loop->stepping) memcpy(loop->remembered, loop->estimate.ahead, sizeof loop->remembered);
        loop->located = loop->stepping = 0;
    }
    start_monitors(loop);
}
