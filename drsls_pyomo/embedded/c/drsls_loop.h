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
    DRSLS_BAD_SET_POINT = 128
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

typedef struct {
    double last, recent, unmoved, state_before, disturbance_before;
    double innovation, square, bias, travel, furthest;
    int verdict, jumps, repeats, gap, drifting, side, swings, since_swing, heading, turns, oscillating;
} drsls_output;

typedef struct {
    double inputs[DRSLS_PLANNED], load[DRSLS_OUTPUTS], errors[DRSLS_LIMIT_ROWS + 1], noise[DRSLS_LIMIT_ROWS + 1];
    int exists, met;
} drsls_plan;

typedef struct {
    /* The estimate */
    double history[DRSLS_TAPS], anchor[DRSLS_TAPS], disturbance[DRSLS_OUTPUTS], learnt;
    int unproven_rest, assumed_steps, located, stepping, measuring;
    /* The guards */
    drsls_output outputs[DRSLS_OUTPUTS];
    double handed[DRSLS_INPUTS], earlier[DRSLS_INPUTS], usual[DRSLS_INPUTS], applied[DRSLS_INPUTS];
    double set_point[DRSLS_OUTPUTS];
    int misses[DRSLS_INPUTS], stuck[DRSLS_INPUTS], waits[DRSLS_INPUTS], calm, has_applied, bad_set_point;
    /* What it is asked for */
    double reference[DRSLS_SIGNALS], offsets[DRSLS_ROWS], prices[DRSLS_ROWS];
    double forecast[DRSLS_HORIZON * DRSLS_DISTURBANCES + DRSLS_DISTURBANCES + 1];
    drsls_box range;
    int advancing[DRSLS_GROUPS + 1], references_advance, known, new_forecast_rows;
    /* The plan */
    drsls_plan plan, draft;
    double innovations[DRSLS_HORIZON * DRSLS_OUTPUTS];
    int age, status, failed;
    /* The plan's LP, whose basis lasts from step to step, and that of the nearest allowed input */
    drsls_term terms[DRSLS_TERMS], gate[2 * DRSLS_INPUTS + DRSLS_HARD_ROWS];
    double edges[DRSLS_PLANNED * DRSLS_PLANNED], gate_edges[DRSLS_INPUTS * DRSLS_INPUTS];
    int basis[DRSLS_PLANNED], gate_basis[DRSLS_INPUTS], updates;
    /* Room to work in */
    double run[DRSLS_TAPS + DRSLS_HORIZON * DRSLS_COLUMNS], y[DRSLS_SIGNALS + DRSLS_INPUTS];
    double constants[DRSLS_ROWS], values[DRSLS_ROWS], worst[DRSLS_WINDOWS];
    double limit_shapes[DRSLS_LIMIT_SHAPE * DRSLS_LIMIT_ROWS + 1], move_slopes[DRSLS_MOVE_SHAPE * DRSLS_PLANNED];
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

unsigned drsls_alarms(const drsls_loop *loop);              /* what is wrong now, as the bits above */
const double *drsls_planned_inputs(const drsls_loop *loop); /* DRSLS_HORIZON rows, or NULL with no plan */

#ifdef __cplusplus
}
#endif
#endif
