/* ---- Numbers and curves ---------------------------------------------------------------------------------------- */

static double larger(double a, double b) { return a > b ? a : b; }
static double smaller(double a, double b) { return a < b ? a : b; }
static double clipped(double value, double lower, double upper) { return smaller(larger(value, lower), upper); }
static int direction(double value) { return (value > 0) - (value < 0); }
static int sign(double value) { return signbit(value) ? -1 : 1; }
static int one_more(int count) { return count + (count < LONGEST_COUNT); }

static double dot(const double *a, const double *b, int count) {
    double even = 0, odd = 0; /* two sums, so that neither waits for the other */
    int i = 0;
    for (; i + 1 < count; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
    return even + odd + (i < count ? a[i] * b[i] : 0);
}

static void add(double *restrict sum, double factor, const double *restrict part, int count) {
    int i = 0;
    for (; i + 1 < count; i += 2) sum[i] += factor * part[i], sum[i + 1] += factor * part[i + 1];
    if (i < count) sum[i] += factor * part[i];
}

typedef struct { /* by rows, without its zeros */
    int rows;
    const int *starts, *columns;
    const double *values;
} sparse;

#define SPARSE(name)                                                                                                   \
    ((sparse){(int)(sizeof name##_starts / sizeof(int)) - 1, name##_starts, name##_columns, name##_values})

static double row_times(sparse matrix, int row, const double *x) {
    double sum = 0;
    for (int e = matrix.starts[row]; e < matrix.starts[row + 1]; e++) sum += matrix.values[e] * x[matrix.columns[e]];
    return sum;
}

static void add_product(double *restrict sum, sparse matrix, const double *restrict x) {
    for (int row = 0; row < matrix.rows; row++) sum[row] += row_times(matrix, row, x);
}

static void shift(double *table, int rows, int width) {
    for (int i = 0; i < (rows - 1) * width; i++) table[i] = table[i + width];
}

static int is_curved(int column) { return DRSLS_CURVES && column >= 0 && curve_of[column] >= 0; }

static double through(int column, const double *from, const double *to, double value, int goes_on) {
    int k = 0;
    from += curve_of[column] * KNOTS, to += curve_of[column] * KNOTS;
    if (!goes_on) value = clipped(value, from[0], from[KNOTS - 1]);
    while (k < KNOTS - 2 && value > from[k + 1]) k++;
    return to[k] + (to[k + 1] - to[k]) / (from[k + 1] - from[k]) * (value - from[k]);
}

static double straight(int c, double x) { return is_curved(c) ? through(c, curve_knots, curve_values, x, 1) : x; }
static double user(int c, double z) { return is_curved(c) ? through(c, curve_values, curve_knots, z, 1) : z; }
static double slope_at(int c, double z) { return is_curved(c) ? through(c, curve_values, curve_slopes, z, 0) : 1; }
static double noise_at(int c, double z) { return is_curved(c) ? through(c, curve_values, curve_noise, z, 0) : 1; }

static int is_sane(int column, double value) { return fabs(value - mean[column]) < ABSURD * spread[column]; }

static int are_sane(const double *table, int rows, int first, int width) {
    if (!table || rows < 1 || rows > T + 1) return 0;
    for (int i = 0; i < rows * width; i++)
        if (!is_sane(first + i % width, table[i])) return 0;
    return 1;
}
