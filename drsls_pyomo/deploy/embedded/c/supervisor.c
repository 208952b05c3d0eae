/* ---- The supervisor: what follows from each finding. The rule_ tables are the package's own ---------------------- */

static void start_monitors(drsls_loop *loop) {
    memset(loop->outputs, 0, sizeof loop->outputs);
    memset(loop->actuators, 0, sizeof loop->actuators);
    memset(loop->implausible, 0, sizeof loop->implausible);
    for (drsls_output_monitors *output = loop->outputs; output < loop->outputs + N; output++) {
        output->sensor.last = output->swing.furthest = output->response.level = NAN;
        output->drift.square = output->told_drift.square = 1;
        output->swing.heading = 1;
        output->response.best = INFINITY;
    }
}

/* The one finding that says what became of the latest reading. */
static int reading_state(const drsls_output_monitors *output) {
    if (output->response.state == NO_RESPONSE) return NO_RESPONSE;
    return output->sensor.state && !output->gap.gap ? output->sensor.state : output->gap.state;
}

/* A bit for each finding. */
static unsigned findings(const drsls_loop *loop) {
    unsigned found = (unsigned)loop->failed << NO_PLAN;
    for (const drsls_output_monitors *output = loop->outputs; output < loop->outputs + N; output++) {
        found |= 1u << reading_state(output) | 1u << output->swing.state | 1u << output->drift.state;
        found |= (unsigned)(output->response.state == SATURATED && !is_ignored[SATURATED]) << SATURATED;
        found |= (unsigned)output->is_outside << OUTSIDE;
    }
    for (int u = 0; u < M; u++) found |= (unsigned)loop->actuators[u].is_stuck << STUCK;
    for (int c = 0; c < COLUMNS; c++) found |= (unsigned)loop->implausible[c] << IMPLAUSIBLE;
    return found;
}

static int best_status(const drsls_loop *loop, int status) {
    unsigned found = findings(loop);
    for (int k = 0; k < FINDINGS; k++)
        if (found >> k & 1 && rule_statuses[k] > status) status = rule_statuses[k];
    return status;
}

unsigned drsls_alarms(const drsls_loop *loop) {
    unsigned found = findings(loop), alarms = loop->bad_set_point ? DRSLS_BAD_SET_POINT : 0;
    for (int k = 0; k < FINDINGS; k++) alarms |= found >> k & 1 ? (unsigned)rule_alarms[k] : 0;
    return alarms;
}

static int mode_of(const drsls_loop *loop) {
    for (int i = 0; i < N; i++)
        if (loop->outputs[i].told_drift.state) return UNKNOWN;
    return !D || !loop->known ? UNKNOWN : loop->known == 1 ? MEASURED : FORECAST;
}

/* Where an input is to go if it moves an output that has long had no believed reading, and otherwise NAN. */
static double parked_at(const drsls_loop *loop, int u) {
    double level = NAN;
    for (int i = 0; i < N; i++) {
        int state = reading_state(loop->outputs + i);
        int is_blind = state == LOST || state == NO_RESPONSE || (rule_unused[state] && loop->estimate.gaps[i].steps >= T);
        if (is_blind && moves[i * M + u] && (state != NO_RESPONSE || !isnan(safe[u])))
            level = clipped(isnan(safe[u]) ? loop->sound_inputs[u] : safe[u], loop->range.lower[u], loop->range.upper[u]);
    }
    return level;
}

static void follow_sound_input(drsls_loop *loop, int u) {
    for (int i = 0; i < N; i++)
        if (moves[i * M + u] && (reading_state(loop->outputs + i) || loop->outputs[i].sensor.repeats)) return;
    loop->sound_inputs[u] += smaller(SOUND_MEANS / T, 1) * (acting(loop, u) - loop->sound_inputs[u]);
}

static double loudest_noise(int i) { return noises[loudest_modes[i] * N + i]; }

static expectation expect(const drsls_loop *loop, const double *state, const double *away, int i) {
    const drsls_estimate *estimate = &loop->estimate;
    expectation found;
    found.value = expected(state, i);
    found.noise = loudest_noise(i) * noise_at(i, found.value);
    found.move = dot(sharpest + i * COLUMNS, away, COLUMNS) + fabs(found.value - estimate->history[NOW + i]);
    found.doubt = SPIKE_NOISES * found.noise * (sqrt(1 + estimate->gaps[i].variance) - 1);
    if (estimate->assumed_steps || estimate->unproven_rest) found.doubt += spread[i];
    found.unlearnt = found.value - row_times(SPARSE(estimator_C), i, loop->outputs[i].learnt);
    return found;
}

/* The least (side -1) or the most (side 1) that an output may be at the next step, in straight units. */
static double limit_on(const drsls_loop *loop, int i, int side) {
    double end = INFINITY;
    for (int k = 0; k < PLAIN_LIMITS; k++)
        if (row_columns[plain_limits[k]] == i && plain_limit_signs[k] == side)
            end = smaller(end, -loop->offsets[plain_limits[k]]);
    return straight(i, side * end);
}

/* 1 at its upper end and -1 at its lower one. Far outside the log counts as an end too. */
static int end_reached(const drsls_loop *loop, int u) {
    int c = N + u;
    double input = loop->estimate.history[NOW + c], near = LP_TOLERANCE * spread[c];
    double lower = straight(c, loop->range.lower[u]), upper = straight(c, loop->range.upper[u]);
    double beyond = FAR_WIDTHS * (logged_ends[COLUMNS + c] - logged_ends[c]);
    return (input >= (isfinite(upper) ? upper - near : logged_ends[COLUMNS + c] + beyond)) -
           (input <= (isfinite(lower) ? lower + near : logged_ends[c] - beyond));
}

/* Where an output would settle under the present inputs, with the load of the log. */
static double modelled_output(const drsls_loop *loop, int i) {
    double output = mean[i];
    for (int u = 0; u < M; u++)
        output += lasting_gains[i * M + u] * (loop->estimate.history[NOW + N + u] - mean[N + u]);
    return output;
}

static effort effort_on(const drsls_loop *loop, int i, double reading) {
    effort found = {0, 0, 0, -1, 0};
    double authority[M], total = 0, strongest = 0, least = limit_on(loop, i, -1), most = limit_on(loop, i, 1);
    int is_strained = 0, clipped_at = loop->outputs[i].sensor.state == CLIPPED ? loop->outputs[i].sensor.side : 0;
    found.error = (straight(i, loop->reference[i]) - reading) * is_tracked[i];
    found.tolerance = larger(OFF_NOISES * loudest_noise(i), OFF_SPREADS * spread[i]);
    for (int u = 0; u < M; u++) is_strained |= end_reached(loop, u) != 0;
    for (int k = 0; k < N; k++) is_strained |= loop->outputs[k].response.state == NO_RESPONSE;
    if (!is_strained) return found;
    for (int u = 0; u < M; u++) {
        double stated = straight(N + u, loop->range.upper[u]) - straight(N + u, loop->range.lower[u]);
        double logged = logged_ends[COLUMNS + N + u] - logged_ends[N + u];
        total += authority[u] = fabs(lasting_gains[i * M + u]) * (isfinite(stated) ? larger(stated, logged) : logged);
        strongest = larger(strongest, authority[u]);
    }
    for (int u = 0; u < M; u++)
        if (authority[u] >= HEADWAY * strongest &&
            direction(found.error * lasting_gains[i * M + u]) * end_reached(loop, u) > 0)
            found.pinned = u;
    found.shortfall = settles[i] ? (modelled_output(loop, i) - reading) / total : 0;
    found.is_past_limit = reading < least || reading > most || (clipped_at && isfinite(clipped_at < 0 ? least : most));
    return found;
}

static void check_innovation(drsls_loop *loop, int i, double reading, const expectation *expected, int mode,
                             double input_move) {
    drsls_output_monitors *output = loop->outputs + i;
    double gap_variance = loop->estimate.gaps[i].variance;
    double factor = expected->noise / loudest_noise(i) * sqrt(1 + gap_variance);
    if (!is_ignored[OSCILLATING]) judge_swings(&output->swing, reading, expected, input_move);
    for (int is_told = 0; is_told <= (D > 0) && !is_ignored[DRIFTING]; is_told++) {
        int at = (is_told ? mode : loudest_modes[i]) * N + i;
        judge_drift(is_told ? &output->told_drift : &output->drift, reading - expected->value, factor * noises[at],
                    factor * (gap_variance != 0 ? noises[at] : roughnesses[at]), expected->move);
    }
}

/* The user may have sent it there, by a set point or a limit. */
static int is_outside_the_log(const drsls_loop *loop, int i, double believed) {
    double low = logged_ends[i], high = logged_ends[COLUMNS + i], aims[3];
    aims[0] = is_tracked[i] ? straight(i, loop->reference[i]) : NAN;
    aims[1] = limit_on(loop, i, -1), aims[2] = limit_on(loop, i, 1);
    for (int k = 0; k < 3; k++)
        if (isfinite(aims[k])) low = smaller(low, aims[k]), high = larger(high, aims[k]);
    return !is_ignored[OUTSIDE] && (believed < low - outside_room[i] || believed > high + outside_room[i]);
}

/* Returns what the estimator is to take of one reading: NAN for nothing. A frozen one's effect leaves the state. */
static double check_reading(drsls_loop *loop, int i, double reading, const expectation *expected, const effort *trying,
                            double *state) {
    drsls_output_monitors *output = loop->outputs + i;
    int before = reading_state(output);
    judge_gap(&output->gap, !isnan(reading));
    if (isnan(reading)) return NAN;
    if (before == NO_RESPONSE)
        start_sensor(&output->sensor, is_readable(i, reading) ? SOUND : REJECTED);
    else
        judge_sensor(&output->sensor, i, reading, expected);
    if (output->sensor.state == FROZEN) add(state, -1, output->learnt, STATES);
    if (output->sensor.state == FROZEN || !output->sensor.repeats) memset(output->learnt, 0, sizeof output->learnt);
    if (output->sensor.state == SOUND || output->sensor.state == CLIPPED)
        judge_response(&output->response, reading, trying, expected->noise);
    if (reading_state(output) == CLIPPED && (expected->value - reading) * output->sensor.side > 0)
        return expected->value;
    return rule_unused[reading_state(output)] ? NAN : reading;
}

static void check_readings(drsls_loop *loop, double *reading, double *state) {
    expectation expected[N];
    effort efforts[N];
    double away[COLUMNS] = {0}, input_move = 0;
    int mode = mode_of(loop);
    for (int u = 0; u < M; u++)
        input_move = larger(input_move, fabs(acting(loop, u) - loop->earlier[u]) / spread[N + u]);
    for (int k = 0; k < RECENT; k++)
        away[k % COLUMNS] = larger(away[k % COLUMNS], fabs(loop->estimate.history[k] - loop->estimate.anchor[k]));
    for (int i = 0; i < N; i++) expected[i] = expect(loop, state, away, i), efforts[i] = effort_on(loop, i, reading[i]);
    for (int i = 0; i < N; i++) {
        reading[i] = check_reading(loop, i, reading[i], expected + i, efforts + i, state);
        if (!reading_state(loop->outputs + i)) check_innovation(loop, i, reading[i], expected + i, mode, input_move);
        loop->outputs[i].is_outside = is_outside_the_log(loop, i, reading[i]);
    }
}
