/* ---- The monitors: small state machines that watch one column each, and only report ------------------------------ */

typedef struct { /* what the estimator says of one output's reading */
    double value, noise, move, doubt, unlearnt;
} expectation;

typedef struct { /* how hard the loop is trying to bring one output to its set point */
    double error, tolerance, shortfall;
    int pinned, is_past_limit;
} effort;

static int is_readable(int column, double value) {
    return readable[column] <= value && value <= readable[COLUMNS + column];
}

static void start_sensor(drsls_sensor_monitor *monitor, int state) {
    memset(monitor, 0, sizeof *monitor);
    monitor->state = state;
    monitor->last = NAN;
}

static void follow(drsls_sensor_monitor *monitor, double reading, const expectation *expected) {
    double change = reading - monitor->last;
    monitor->last = reading;
    monitor->repeats = change == 0 ? one_more(monitor->repeats) : 0;
    if (!(fabs(change) > 0)) return;
    monitor->heading = sign(change) * (sign(change) * monitor->trend > APPROACH_NOISES * expected->noise);
    monitor->trend = RECENT_FADE * monitor->trend + change;
}

static int has_stuck(const drsls_sensor_monitor *monitor, int i, double reading, const expectation *expected,
                     int is_fine) {
    double missed = expected->unlearnt - reading;
    double unexplained = fabs(missed) - FROZEN_RESOLUTIONS * resolutions[i];
    double chance = FROZEN_NOISES * expected->noise;
    double root = sqrt(monitor->repeats);
    int should_have_moved = unexplained > chance * root + monitor->repeats * monitor->recent;
    int still_surprises = unexplained > chance && sign(missed) * (expected->value - reading) * root > chance;
    if (should_have_moved && monitor->repeats >= FROZEN_REPEATS) return 1;
    if (still_surprises && 2.0 * monitor->repeats >= FROZEN_PATIENCE) return 1;
    return is_fine && monitor->repeats >= FROZEN_PATIENCE;
}

static void judge_jump(drsls_sensor_monitor *monitor, int i, double reading, const expectation *expected) {
    double jump = reading - expected->value, usual = FROZEN_RESOLUTIONS * resolutions[i];
    int is_spike;
    usual = larger(usual, larger(SPIKE_NOISES * expected->noise, SPIKE_SPREADS * spread[i]));
    usual = larger(usual, larger(SPIKE_OVER_LOG * largest[i], SPIKE_OVER_RECENT * monitor->recent));
    is_spike = !is_ignored[REJECTED] && fabs(jump) > usual + expected->move + expected->doubt;
    monitor->jumps = !is_spike ? 0 : sign(jump) == monitor->side ? monitor->jumps + 1 : 1;
    monitor->side = sign(jump);
    monitor->state = is_spike && monitor->jumps < LASTING_JUMP ? REJECTED : SOUND;
    if (monitor->state == REJECTED) return;
    monitor->jumps = 0;
    if (is_spike || !monitor->repeats) monitor->recent = larger(RECENT_FADE * monitor->recent, fabs(jump));
}

static void judge_sensor(drsls_sensor_monitor *monitor, int i, double reading, const expectation *expected) {
    int is_fine = resolutions[i] < FINE_RESOLUTION * expected->noise;
    int is_far = fabs(reading - mean[i]) > ERROR_CODE_SPREADS * spread[i];
    if (!is_readable(i, reading)) {
        monitor->state = REJECTED;
        return;
    }
    follow(monitor, reading, expected);
    if (monitor->repeats && (monitor->state == FROZEN || monitor->state == CLIPPED)) return;
    if (monitor->repeats && !is_ignored[FROZEN] && has_stuck(monitor, i, reading, expected, is_fine)) {
        int end = (reading == readable[COLUMNS + i]) - (reading == readable[i]);
        monitor->side = end ? end : monitor->heading;
        monitor->state = monitor->side ? CLIPPED : FROZEN;
        monitor->jumps = 0;
    } else if (!(monitor->repeats && monitor->state == REJECTED && (is_fine || is_far))) {
        judge_jump(monitor, i, reading, expected);
    }
}

static void judge_gap(drsls_gap_monitor *monitor, int has_come) {
    int usual = monitor->readings == 1 && monitor->usual ? monitor->usual + 1 : 0;
    if (has_come) {
        monitor->usual = monitor->gap ? monitor->gap : monitor->usual;
        monitor->readings = monitor->gap ? 1 : one_more(monitor->readings);
        monitor->gap = 0;
        monitor->state = SOUND;
        return;
    }
    monitor->gap = one_more(monitor->gap);
    monitor->state = monitor->gap <= usual ? SLOW : monitor->gap >= T + usual ? LOST : MISSING;
}

/* `before` is what had acted until it was asked. */
static void judge_actuator(drsls_actuator_monitor *monitor, double asked, double applied, double before,
                           double tolerance) {
    int is_near = fabs(applied - asked) <= tolerance;
    double enough = larger(FOLLOW_PROGRESS * fabs(asked - before), is_near ? tolerance : 0);
    if ((applied - before) * sign(asked - before) > enough || (is_near && !monitor->is_stuck))
        monitor->misses = 0;
    else
        monitor->misses += is_near ? -1 : monitor->misses < STUCK_MEMORY;
    monitor->is_stuck = monitor->misses >= (monitor->is_stuck ? 1 : STUCK_STEPS);
}

static void judge_drift(drsls_drift_monitor *monitor, double innovation, double noise, double roughness, double move) {
    double change = (innovation - monitor->last) / hypot(roughness, MOVE_DOUBT * move), unlike;
    double size = clipped(innovation / hypot(noise, MOVE_DOUBT * move), -BIAS_CAP, BIAS_CAP);
    monitor->last = innovation;
    monitor->square += DRIFT_RATE * (smaller(change * change / 2, DRIFT_CAP) - monitor->square);
    monitor->bias += BIAS_RATE * (size - monitor->bias);
    unlike = larger(monitor->square, DRIFT_ON * fabs(monitor->bias) / BIAS_ON);
    monitor->state = unlike > (monitor->state ? DRIFT_OFF : DRIFT_ON) ? DRIFTING : SOUND;
}

static void judge_swings(drsls_swing_monitor *monitor, double reading, const expectation *expected, double input_move) {
    double innovation = reading - expected->value, large = SWING_NOISES * expected->noise;
    double back = monitor->heading * (monitor->furthest - reading);
    monitor->travel += input_move;
    monitor->since_swing++;
    if (fabs(innovation) > large && sign(innovation) != monitor->side && monitor->travel > SWING_SPREADS) {
        monitor->side = sign(innovation);
        monitor->swings = one_more(monitor->swings);
        monitor->since_swing = 0;
        monitor->travel = 0;
    } else if (monitor->since_swing > 2 * T + RECENT / COLUMNS) {
        monitor->side = monitor->swings = monitor->since_swing = monitor->turns = 0;
        monitor->travel = 0;
    }
    if (back > 2 * large) {
        monitor->heading = -monitor->heading;
        if (monitor->swings) monitor->turns = one_more(monitor->turns);
    }
    if (back > 2 * large || !(back > 0)) monitor->furthest = reading;
    if (monitor->swings >= SWINGS && monitor->turns >= TURNS) monitor->state = OSCILLATING;
    if (!monitor->swings) monitor->state = SOUND;
}

static void count_strain(drsls_response_monitor *monitor, const effort *trying, int patience) {
    if (trying->pinned < 0 || fabs(trying->error) <= trying->tolerance) {
        monitor->strain = monitor->strain > 2 ? monitor->strain - 2 : 0;
    } else if (fabs(trying->error) < (1 - HEADWAY) * monitor->best) {
        monitor->best = fabs(trying->error);
        monitor->strain = 1;
    } else {
        monitor->strain += monitor->strain < patience;
    }
    if (!monitor->strain) monitor->best = INFINITY, monitor->state = SOUND;
    if (monitor->strain == patience) monitor->state = SATURATED;
}

static void await_response(drsls_response_monitor *monitor, double reading, const effort *trying, double band) {
    double moved = monitor->way_back ? (reading - monitor->level) * monitor->way_back : fabs(reading - monitor->level);
    if (moved > band + trying->tolerance || trying->is_past_limit) {
        monitor->state = SOUND;
        monitor->strain = monitor->still = 0;
        monitor->best = INFINITY;
    } else if (moved < 0) {
        monitor->level = reading;
    }
}

static void judge_response(drsls_response_monitor *monitor, double reading, const effort *trying, double noise) {
    double band = STILL_NOISES * noise, shortfall = trying->shortfall * sign(trying->error);
    int patience = STRAIN_HORIZONS * T, has_never_moved;
    if (monitor->state == NO_RESPONSE) {
        await_response(monitor, reading, trying, band);
        return;
    }
    if (fabs(reading - monitor->level) <= band / 2 && fabs(trying->error) > trying->tolerance)
        monitor->still = one_more(monitor->still);
    else
        monitor->level = reading, monitor->still = 0;
    count_strain(monitor, trying, patience);
    if (trying->is_past_limit || is_ignored[NO_RESPONSE] || monitor->strain < T) return;
    has_never_moved = monitor->strain < monitor->still && monitor->strain < patience && shortfall > STILL_SHORTFALL;
    if (has_never_moved || shortfall > NO_EFFECT) {
        monitor->state = NO_RESPONSE;
        monitor->level = reading;
        monitor->way_back = has_never_moved ? 0 : sign(trying->error);
    }
}
