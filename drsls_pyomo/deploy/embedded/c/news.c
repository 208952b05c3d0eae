/* ---- News ------------------------------------------------------------------------------------------------------ */

static int set_table(double *target, int steps, int first, int width, const double *table, int rows) {
    if (!width || !are_sane(table, rows, first, width)) return -1;
    for (int k = 0; k < steps; k++)
        memcpy(target + k * width, table + (k < rows ? k : rows - 1) * width, sizeof(double) * (size_t)width);
    return 0;
}

int drsls_set_points(drsls_loop *loop, const double *table, int rows) {
    return set_table(loop->reference, T + 1, 0, N, table, rows);
}

int drsls_set_applied(drsls_loop *loop, const double *u) {
    if (set_table(loop->applied, 1, N, M, u, 1)) return -1;
    loop->has_applied = 1;
    return 0;
}

int drsls_set_input_reference(drsls_loop *loop, const double *table, int rows) {
    if (!HAS_INPUT_REFERENCE || set_table(loop->reference + FIRST_INPUT, T, N, M, table, rows)) return -1;
    loop->references_advance = 1;
    return 0;
}

int drsls_set_disturbances(drsls_loop *loop, const double *table, int rows) {
    if (set_table(loop->news, T + 1, N + M, D, table, rows)) return -1;
    loop->news_rows = rows;
    return 0;
}

/* Exchange a group's prices or offsets, one for each step, with those in `values`. */
static void swap_group(double *of_rows, int group, double *values) {
    for (int k = 0, r = group_firsts[group]; k < T; k++, r = row_nexts[r]) {
        double old = of_rows[r];
        of_rows[r] = values[k], values[k] = old;
    }
}

static int read_preview(const double *values, int count, double factor, double *preview) {
    if (!values || count < 1 || count > T + 1) return 0;
    for (int k = 0; k < T; k++)
        if (!(fabs(preview[k] = factor * values[k < count ? k : count - 1]) < LARGEST)) return 0;
    return 1;
}

static int hard_limits_agree(drsls_loop *loop, const drsls_box *range) {
    double input[M];
    memcpy(input, loop->commanded, sizeof input);
    for (int later = 0; later < T && DRSLS_HARD_ROWS; later++)
        if (!feasible(loop, range, later, input)) return 0;
    return 1;
}

int drsls_set_price(drsls_loop *loop, int price, const double *values, int count) {
    double preview[T];
    if (price < 0 || price >= DRSLS_PRICES || !read_preview(values, count, 1, preview)) return -1;
    swap_group(loop->prices, price, preview);
    loop->advancing[price] = 1;
    return 0;
}

int drsls_set_limit(drsls_loop *loop, int limit, const double *values, int count) {
    double preview[T];
    int group, was_advancing, is_crossed = 0;
    if (limit < 0 || limit >= DRSLS_GROUPS - DRSLS_PRICES) return -1;
    if (!read_preview(values, count, -group_signs[group = DRSLS_PRICES + limit], preview)) return -1;
    for (int k = 0, r = group_opposites[group]; k < T && r >= 0; k++, r = row_nexts[r])
        is_crossed |= preview[k] + loop->offsets[r] > 0;
    if (is_crossed) return -1;
    swap_group(loop->offsets, group, preview);
    was_advancing = loop->advancing[group], loop->advancing[group] = 1;
    if (row_roles[group_firsts[group]] != HARD || hard_limits_agree(loop, &loop->range)) return 0;
    swap_group(loop->offsets, group, preview);
    loop->advancing[group] = was_advancing;
    return -1;
}

int drsls_set_range(drsls_loop *loop, int input, double lower, double upper) {
    drsls_box range = loop->range;
    if (input < 0 || input >= M || !(-LARGEST < lower && lower <= upper && upper < LARGEST)) return -1;
    range.lower[input] = is_stepped(input) ? nearest_level(input, lower, lower, upper) : lower;
    range.upper[input] = is_stepped(input) ? nearest_level(input, upper, lower, upper) : upper;
    if (isnan(range.lower[input]) || !hard_limits_agree(loop, &range)) return -1;
    loop->range = range;
    return 0;
}
