/* ---- A plan's run and its bounds, apart from the solver -------------------------------------------------------- */

static double lead_of(int r) { return task_values[task_starts[r + 1] - 1]; }
static double row_sum(int r, const double *y) { return row_times(SPARSE(task), r, y); }

/* What each row adds to its slopes times the run, in straight units. */
static void find_constants(drsls_loop *loop) {
    for (int r = 0; r < ROWS; r++) {
        double stated = loop->offsets[r] - (row_follows[r] ? row_sum(r, loop->reference) : 0);
        int c = row_columns[r];
        if (is_curved(c))
            stated = row_is_move[r] ? stated / slope_at(c, loop->estimate.history[NOW + c])
                                    : -lead_of(r) * straight(c, -stated / lead_of(r));
        loop->constants[r] = stated;
    }
}

/* Run the estimator on under the user's inputs, or with NULL under their logged means, and find each row's value. */
static int simulate(drsls_loop *loop, const double *inputs) {
    double state[STATES], ahead[STATES], news[N + D] = {0};
    int is_finite = 1;
    memcpy(ahead, loop->estimate.ahead, sizeof ahead);
    memcpy(loop->run, loop->estimate.history, sizeof loop->estimate.history);
    memcpy(loop->y, loop->run + NOW, sizeof(double) * N);
    memcpy(loop->y + SIGNALS, loop->run + NOW + N, sizeof(double) * M);
    for (int k = 0; k < T; k++) {
        double *now = loop->run + NOW + k * COLUMNS, *next = now + COLUMNS;
        for (int u = 0; u < M; u++)
            loop->y[FIRST_INPUT + k * M + u] = now[N + u] = inputs ? straight(N + u, inputs[k * M + u]) : mean[N + u];
        memcpy(state, ahead, sizeof state);
        add_inputs(state, now + N);
        for (int i = 0; i < N; i++) loop->y[(k + 1) * N + i] = next[i] = expected(state, i);
        for (int d = 0; d < D; d++) {
            double own = expected(state, N + d);
            next[N + M + d] = k + 1 < loop->known ? loop->forecast[(k + 1) * D + d] : own;
            news[N + d] = next[N + M + d] - own;
        }
        advance(state, k + 1 < loop->known ? news : NULL, ahead);
    }
    for (int r = 0; r < ROWS; r++)
        is_finite &= isfinite(loop->values[r] = loop->constants[r] + row_sum(r, loop->y)) != 0;
    return is_finite;
}

/* The first-order effect of the model's error on a limit's row, along the last run. */
static double error_size(const drsls_loop *loop, int row) {
    double pull[N * RECENT] = {0}, squares = 0;
    for (int e = on_noise_starts[row]; e < on_noise_starts[row + 1]; e++) {
        int step = on_noise_columns[e] / N, i = on_noise_columns[e] % N;
        add(pull + i * RECENT, on_noise_values[e], loop->run + step * COLUMNS, RECENT);
        add(pull + i * RECENT, -on_noise_values[e], loop->estimate.anchor, RECENT);
    }
    for (int f = 0, start = 0; f < FACTORS; start += N * RECENT - f++) { /* the factors form a triangle */
        double effect = dot(error_factors + start, pull + f, N * RECENT - f);
        squares += effect * effect;
    }
    return sqrt(squares);
}

static double for_model(const drsls_plan *plan, int mode, int row) {
    double for_sample = allowances[mode * LIMIT_ROWS + row]; /* an independent error, so the two add as squares */
    return FACTORS ? hypot(plan->errors[row], for_sample) - for_sample : 0;
}

/* Where a row meets its curve: at its level, or for a move at the input before. */
static double pivot_of(const drsls_loop *loop, int r) {
    return row_is_move[r] ? loop->y[task_columns[task_starts[r]]] : -loop->constants[r] / lead_of(r);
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

/* What the actuators, by clipping the feedback, do to the planned inputs that a covered row reads, in one window. */
static void clip_window(const drsls_loop *loop, const admissible *room, int window, double *changes) {
    const double *planned = loop->plan.inputs;
    double before[M];
    memcpy(before, planned, sizeof before);
    for (int e = M; e < HEARD; e++) {
        int u = e % M;
        double wanted = straight(N + u, planned[e]) + feedback[window * (HEARD - M) + e - M];
        before[u] = clipped(user(N + u, wanted), before[u] - rates[u], before[u] + rates[u]);
        before[u] = clipped(before[u], room->range.lower[u], room->range.upper[u]);
        changes[e] = straight(N + u, before[u]) - wanted;
    }
}

/* The bound on one limit's CVaR, from its covered rows. */
static double risk_of(drsls_loop *loop, const admissible *room, int mode, int limit) {
    double tail = betas[limit] * WINDOWS, sum = 0, changes[HEARD] = {0}, on_plan[COVERED + 1];
    int first = covered_starts[limit], last = covered_starts[limit + 1], edge;
    if (first == last) return -INFINITY;
    for (int k = first; k < last; k++)
        on_plan[k] = loop->values[FIRST_LIMIT + covered[k]] + for_model(&loop->plan, mode, covered[k]);
    for (int w = 0; w < WINDOWS; w++) {
        clip_window(loop, room, mode * WINDOWS + w, changes);
        loop->worst[w] = -INFINITY;
        for (int k = first; k < last; k++) {
            double value = on_plan[k] + loop->plan.noise[covered[k]] * scatter[(mode * COVERED + k) * WINDOWS + w];
            value = true_value(loop, FIRST_LIMIT + covered[k], value + dot(on_inputs + k * HEARD, changes, HEARD));
            if (!isfinite(value)) return INFINITY;
            loop->worst[w] = larger(loop->worst[w], value);
        }
    }
    edge = worst_first(loop->worst, tail);
    for (int w = 0; w <= edge; w++) sum += (w < edge ? 1 : tail - edge) * loop->worst[w];
    return sum / tail + premiums[mode * LIMITS + limit];
}
