/* A drsls loop in C99. It needs libm alone: no heap, no recursion, no I/O, and no global that changes.
 *
 * drsls_loop_numbers.h lists the columns and the limits by number, and states the memory that this loop needs.
 * Every value is in the user's units. A table has one row for each step from now on. Its rows advance by themselves,
 * and the last one stays. It holds at most DRSLS_HORIZON + 1 rows, so pass a longer preview anew at each step.
 */
#ifndef DRSLS_LOOP_H
#define DRSLS_LOOP_H

#include <stddef.h>

#include "drsls_loop_numbers.h"

#ifdef __cplusplus
extern "C" {
#endif

enum { DRSLS_OK, DRSLS_RELAXED, DRSLS_FALLBACK };
enum {
    DRSLS_REJECTED = 1,
    DRSLS_FROZEN = 2,
    DRSLS_ACTUATOR = 4,
    DRSLS_OSCILLATION = 8,
    DRSLS_NO_READING = 16,
    DRSLS_NO_PLAN = 32,
    DRSLS_DRIFTING = 64,
    DRSLS_BAD_SET_POINT = 128,
    DRSLS_NO_RESPONSE = 256,
    DRSLS_SATURATED = 512,
    DRSLS_OUTSIDE_THE_LOG = 1024
};

/* The fields of these types are private. They stand here so that a loop can be static, or copied. */

typedef struct { /* a convex, piecewise linear cost of one affine function of the inputs */
    const double *a, *kinks, *slopes;
    double offset, scale, size, value, rate, distance;
    int first, last, count, segment, slot;
} drsls_term;

typedef struct {
    double lower[DRSLS_INPUTS], upper[DRSLS_INPUTS];
} drsls_box;

typedef struct { /* what the estimator has not seen of one output */
    double pulse[DRSLS_STATES], covariance[DRSLS_STATES], variance;
    int steps;
} drsls_gap;

typedef struct {
    double ahead[DRSLS_STATES], history[DRSLS_TAPS], anchor[DRSLS_TAPS], learnt;
    drsls_gap gaps[DRSLS_OUTPUTS];
    int unproven_rest, assumed_steps;
} drsls_estimate;

typedef struct {
    double last, recent, trend;
    int state, repeats, jumps, side, heading;
} drsls_sensor_monitor;

typedef struct {
    int state, gap, usual, readings;
} drsls_gap_monitor;

typedef struct {
    int is_stuck, misses;
} drsls_actuator_monitor;

typedef struct {
    double last, square, bias;
    int state;
} drsls_drift_monitor;

typedef struct {
    double travel, furthest;
    int state, side, swings, since_swing, heading, turns;
} drsls_swing_monitor;

typedef struct {
    double best, level;
    int state, strain, still, way_back;
} drsls_response_monitor;

typedef struct {
    drsls_sensor_monitor sensor;
    drsls_gap_monitor gap;
    drsls_swing_monitor swing;
    drsls_response_monitor response;
    drsls_drift_monitor drift, told_drift;
    double learnt[DRSLS_STATES];
    int is_outside;
} drsls_output_monitors;

typedef struct {
    double inputs[DRSLS_HORIZON * DRSLS_INPUTS];
    double errors[DRSLS_LIMIT_ROWS + 1], noise[DRSLS_LIMIT_ROWS + 1], carried[DRSLS_LIMIT_ROWS + 1];
    int exists, met;
} drsls_plan;

typedef struct {
    /* The estimate */
    drsls_estimate estimate;
    double remembered[DRSLS_STATES];
    int located, stepping, measuring;
    /* The monitors */
    drsls_output_monitors outputs[DRSLS_OUTPUTS];
    drsls_actuator_monitor actuators[DRSLS_INPUTS];
    double commanded[DRSLS_INPUTS], earlier[DRSLS_INPUTS], sound_inputs[DRSLS_INPUTS];
    double applied[DRSLS_INPUTS], set_point[DRSLS_OUTPUTS];
    int implausible[DRSLS_COLUMNS], waits[DRSLS_INPUTS], has_applied, bad_set_point;
    /* What it is asked for */
    double reference[DRSLS_SIGNALS], offsets[DRSLS_ROWS], prices[DRSLS_ROWS];
    double forecast[DRSLS_HORIZON * DRSLS_DISTURBANCES + DRSLS_DISTURBANCES + 1];
    double news[DRSLS_HORIZON * DRSLS_DISTURBANCES + DRSLS_DISTURBANCES + 1];
    drsls_box range;
    int advancing[DRSLS_GROUPS + 1], references_advance, known, news_rows;
    /* The plan */
    drsls_plan plan, draft;
    double innovations[DRSLS_HORIZON * DRSLS_OUTPUTS];
    int age, status, failed;
    /* The plan's LP, whose basis lasts from step to step, and that of the nearest allowed input */
    drsls_term terms[DRSLS_TERMS], filter[2 * DRSLS_INPUTS + DRSLS_HARD_ROWS];
    double edges[DRSLS_PLANNED * DRSLS_PLANNED], filter_edges[DRSLS_INPUTS * DRSLS_INPUTS];
    int basis[DRSLS_PLANNED], filter_basis[DRSLS_INPUTS], updates;
    /* Room to work in */
    double run[DRSLS_TAPS + DRSLS_HORIZON * DRSLS_COLUMNS], y[DRSLS_SIGNALS + DRSLS_INPUTS];
    double constants[DRSLS_ROWS], values[DRSLS_ROWS], worst[DRSLS_WINDOWS];
    double limit_shapes[DRSLS_LIMIT_SHAPE * DRSLS_LIMIT_ROWS + 1];
    double walls[2 * DRSLS_PLANNED];
    drsls_box branches[DRSLS_BRANCHES];
    int moving[DRSLS_TERMS + DRSLS_HARD_ROWS];
} drsls_loop;

size_t drsls_size(void); /* sizeof(drsls_loop), for callers from other languages */

/* Call this first. The plant rests at the outputs x under the inputs u. Set points, prices and limits go back to the
 * exported ones. With x NULL or not believable, the first reading says where the plant is. u may be NULL too. */
void drsls_reset(drsls_loop *loop, const double *x, const double *u);

/* One step: from the reading x, with NAN for a missing one, to the input u, which always keeps the actuators' limits.
 * x_ref is the set point, or NULL to keep it. One that is not a usable number is ignored, with an alarm, and the step
 * is then not DRSLS_OK. Returns DRSLS_OK, DRSLS_RELAXED or DRSLS_FALLBACK. */
int drsls_step(drsls_loop *loop, const double *x, const double *x_ref, double *u);

/* News for the next step. Each returns 0; or -1 for a bad number, count or index, and then changes nothing. */
int drsls_set_applied(drsls_loop *loop, const double *u); /* what really acted since the last step */
int drsls_set_disturbances(drsls_loop *loop, const double *table, int rows);
int drsls_set_points(drsls_loop *loop, const double *table, int rows);
int drsls_set_input_reference(drsls_loop *loop, const double *table, int rows);
int drsls_set_price(drsls_loop *loop, int price, const double *values, int count);
int drsls_set_limit(drsls_loop *loop, int limit, const double *values, int count); /* it must not cross another */
int drsls_set_range(drsls_loop *loop, int input, double lower, double upper);

void drsls_acknowledge(drsls_loop *loop); /* end a fallback that only a person should end */

unsigned drsls_alarms(const drsls_loop *loop);              /* what is wrong now, as the bits above */
const double *drsls_planned_inputs(const drsls_loop *loop); /* DRSLS_HORIZON rows, or NULL with no plan */

#ifdef __cplusplus
}
#endif
#endif
