/* ---- The estimate: the estimator's state, and the recent rows --------------------------------------------------- */

static double acting(const drsls_loop *loop, int u) { return user(N + u, loop->estimate.history[NOW + N + u]); }
static int column_of(int signal) { return signal < N ? signal : signal + M; }
static double expected(const double *state, int signal) {
    return row_times(SPARSE(estimator_C), signal, state) + centre[column_of(signal)];
}

static void add_inputs(double *state, const double *inputs) {
    double away[M];
    for (int u = 0; u < M; u++) away[u] = inputs[u] - centre[N + u];
    add_product(state, SPARSE(estimator_B), away);
}

/* The next state, but for this step's inputs. `innovations` may be NULL. */
static void advance(const double *state, const double *innovations, double *ahead) {
    memset(ahead, 0, sizeof(double) * STATES);
    add_product(ahead, SPARSE(estimator_A), state);
    if (innovations) add_product(ahead, SPARSE(estimator_K), innovations);
}

/* A state that moves on by itself, and takes up an innovation in one output. */
static void advance_in_place(double *state, int output, double innovation) {
    double before[STATES], innovations[N + D] = {0};
    memcpy(before, state, sizeof before);
    innovations[output] = innovation;
    advance(before, innovations, state);
}

/* Of a plant that rests at that row, or has only been seen there. `earlier` may be NULL. */
static void state_at(const double *row, int rests, const double *earlier, double *state) {
    double away[COLUMNS + 1];
    for (int c = 0; c < COLUMNS; c++) away[c] = row[c] - centre[c];
    away[COLUMNS] = 1;
    for (int s = 0; s < STATES; s++)
        state[s] =
            earlier && is_remembered[s] ? earlier[s] : row_times(rests ? SPARSE(settled) : SPARSE(placed), s, away);
}

/* If the plant `rests`, the load is the one that holds it there, so that a start makes no bump. */
static void start_estimate(drsls_estimate *estimate, const double *row, int rests, const double *earlier) {
    double state[STATES];
    rests = rests && ADAPT > 0;
    memset(estimate, 0, sizeof *estimate);
    state_at(row, rests, earlier, state);
    advance(state, NULL, estimate->ahead);
    for (int i = 0; i < RECENT; i++) estimate->history[i] = row[i % COLUMNS];
    memcpy(estimate->anchor, rests ? estimate->history : logged_anchor, sizeof estimate->anchor);
    estimate->learnt = rests;
    estimate->unproven_rest = REST_STEPS * rests;
    estimate->assumed_steps = NOW / COLUMNS;
}

/* The load so far holds the effect of these measured disturbances, which the model now explains. */
static void first_measure(drsls_estimate *estimate, const double *measured) {
    double change[COLUMNS + 1] = {0}, state[STATES];
    for (int d = 0; d < D; d++) change[N + M + d] = measured[d] - estimate->history[NOW + N + M + d];
    for (int s = 0; s < STATES; s++) {
        double seen = row_times(SPARSE(placed), s, change);
        state[s] = seen + estimate->learnt * (row_times(SPARSE(settled), s, change) - seen);
    }
    add_product(estimate->ahead, SPARSE(estimator_A), state);
    for (int i = 0; i < RECENT; i++) {
        estimate->history[i] += change[i % COLUMNS];
        estimate->anchor[i] += estimate->learnt * change[i % COLUMNS];
    }
}

/* A plant that is on the move is better explained by the log's own load. */
static void doubt_rest(drsls_estimate *estimate, double *state, const double *reading) {
    double as_logged[STATES], only_constant[COLUMNS + 1] = {0}, from_rest = 0, from_log = 0;
    only_constant[COLUMNS] = 1;
    for (int s = 0; s < STATES; s++) as_logged[s] = is_load[s] ? row_times(SPARSE(placed), s, only_constant) : state[s];
    for (int i = 0; i < N; i++) {
        from_rest = larger(from_rest, fabs(reading[i] - expected(state, i)) / noises[(MODES - 1) * N + i]);
        from_log = larger(from_log, fabs(reading[i] - expected(as_logged, i)) / noises[(MODES - 1) * N + i]);
    }
    estimate->unproven_rest--;
    if (!(from_rest > larger(REST_NOISES, 2 * from_log))) return;
    memcpy(estimate->anchor, logged_anchor, sizeof estimate->anchor);
    memcpy(state, as_logged, sizeof as_logged);
    estimate->learnt = 0;
    estimate->unproven_rest = 0;
}

/* When a reading is back, its miss is shared among the innovations that went unseen. */
static void bridge(drsls_gap *gap, int output, int is_missing, double *innovation, double *state) {
    if (!is_missing && gap->steps) {
        *innovation /= 1 + gap->variance;
        add(state, *innovation, gap->covariance, STATES);
        memset(gap, 0, sizeof *gap);
    }
    if (is_missing && gap->steps < 2 * T) {
        double effect;
        advance_in_place(gap->pulse, output, !gap->steps);
        effect = row_times(SPARSE(estimator_C), output, gap->pulse);
        add(gap->covariance, effect, gap->pulse, STATES);
        gap->variance += effect * effect;
    }
    if (is_missing) gap->steps = one_more(gap->steps);
}

/* Move one step on from that predicted state, with NAN for a missing signal. */
static void observe(drsls_estimate *estimate, double *state, const double *signals, double *innovations) {
    int is_whole = 1;
    for (int i = 0; i < N; i++) is_whole &= !isnan(signals[i]);
    if (estimate->unproven_rest && is_whole) doubt_rest(estimate, state, signals);
    for (int i = 0; i < N + D; i++) innovations[i] = isnan(signals[i]) ? 0 : signals[i] - expected(state, i);
    for (int i = 0; i < N; i++) bridge(estimate->gaps + i, i, isnan(signals[i]) != 0, innovations + i, state);
    advance(state, innovations, estimate->ahead);
    for (int i = 0; i < RECENT; i++) estimate->anchor[i] += ADAPT * (estimate->history[i] - estimate->anchor[i]);
    estimate->learnt += ADAPT * (1 - estimate->learnt);
    shift(estimate->history, RECENT / COLUMNS, COLUMNS);
    for (int i = 0; i < N + D; i++)
        estimate->history[NOW + column_of(i)] = isnan(signals[i]) ? expected(state, i) : signals[i];
    estimate->assumed_steps -= estimate->assumed_steps > 0;
}
