/* Give the loop readings that were recorded in simulation, and compare its answers with the Python loop's.
 * Build it with the loop's source and run it on the target: it returns 0 if all agree. With -DDRSLS_SILENT it needs
 * no stdio. */
#include <math.h>

#define DRSLS_WITH_RECORDING
#include "drsls_loop.h"

#ifndef DRSLS_SILENT
#include <stdio.h>
#endif

int main(void) {
    static drsls_loop loop;
    int wrong = 0;
    drsls_reset(&loop, recorded_start, recorded_start + DRSLS_OUTPUTS);
    for (int k = 0; k < RECORDED_STEPS; k++) {
        const double *answer = recorded_inputs + k * DRSLS_INPUTS;
        double u[DRSLS_INPUTS];
        int status =
            drsls_step(&loop, recorded_readings + k * DRSLS_OUTPUTS, recorded_set_points + k * DRSLS_OUTPUTS, u);
        int agrees = status == recorded_statuses[k];
        for (int i = 0; i < DRSLS_INPUTS; i++) agrees &= fabs(u[i] - answer[i]) <= recorded_tolerances[i];
        wrong += !agrees;
        drsls_set_applied(&loop, answer); /* the readings came from those inputs */
    }
#ifndef DRSLS_SILENT
    printf("%d of %d steps agree with Python\n", RECORDED_STEPS - wrong, RECORDED_STEPS);
#endif
    return wrong != 0;
}
