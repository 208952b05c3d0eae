/* One step of a drsls loop: monitor, estimate, plan, act. It follows the package's loop/runtime folder, and takes
 * every number, the settings too, from drsls_loop_numbers.h.
 *
 * "Straight" units are those in which the plant is linear. They are the user's, except on a column with a curve.
 */
#include <math.h>
#include <string.h>

#define DRSLS_WITH_DESIGN
#include "drsls_loop.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "a missing reading is a NaN, which -ffast-math and -ffinite-math-only do not honour"
#endif

enum { N = DRSLS_OUTPUTS, M = DRSLS_INPUTS, D = DRSLS_DISTURBANCES, T = DRSLS_HORIZON, COLUMNS = DRSLS_COLUMNS };
enum { STATES = DRSLS_STATES, RECENT = DRSLS_TAPS, NOW = RECENT - COLUMNS, PLANNED = DRSLS_PLANNED };
enum { FIRST_INPUT = N * (T + 1), SIGNALS = DRSLS_SIGNALS, ROWS = DRSLS_ROWS, WINDOWS = DRSLS_WINDOWS };
enum { LIMIT_ROWS = DRSLS_LIMIT_ROWS, FIRST_LIMIT = ROWS - LIMIT_ROWS, FIRST_TASK_TERM = 2 * PLANNED };
enum { TERM, PRICE, HARD, LIMIT };    /* a row's role */
enum { UNKNOWN, MEASURED, FORECAST }; /* what a step knows of the measured disturbances */
enum { LONGEST_COUNT = 1000000000 };  /* counters stop here, so that none overflows in years of running */
/* What a monitor can find, in the order of the supervisor's table. */
enum { SOUND, SLOW, MISSING, LOST, REJECTED, FROZEN, CLIPPED, NO_RESPONSE, IMPLAUSIBLE, STUCK, OSCILLATING, DRIFTING };
enum { SATURATED = DRIFTING + 1, OUTSIDE, NO_PLAN, FINDINGS };

typedef char memory_is_as_stated[sizeof(drsls_loop) <= DRSLS_RAM_BYTES ? 1 : -1];

/* clang-format off */
#include "numbers.c"
#include "simplex.c"
#include "input_filter.c"
#include "estimate.c"
#include "monitors.c"
#include "supervisor.c"
#include "plan_bound.c"
#include "planner.c"
#include "step.c"
#include "news.c"
/* clang-format on */
