# The roots of many rows at once, where Q rises for all of them.
#
# One row's root is a long chain of steps that each wait for the last. Taking each step for every row
# before the next, with no branch, lets the processor overlap the rows.

cdef struct Batch:
    int count
    int row[BATCH]
    int cell[BATCH]
    double r[BATCH]
    double c[4][BATCH]     # Q - r in the cell, by power of t
    double end[BATCH]      # and its value at t = 1
    double t[BATCH]
    double slope[BATCH]
    double excess[BATCH]   # of the error in t over what is allowed


cdef inline void cells_of_length(const Spline* spline, const double* a, const int* hints,
                                 Batch* b, Py_ssize_t k) noexcept nogil:
    cdef const double* poly = spline.poly
    cdef const double* own
    cdef const double* p
    cdef int missed[BATCH]
    cdef Py_ssize_t i, j, cell, half, misses = 0, left = spline.cells
    for i in range(b.count):
        own, cell = a + k * b.row[i], max(0, min(hints[b.row[i]], left - 1))
        p, b.cell[i], missed[misses] = poly + 4 * k * cell, cell, i
        misses += (dot(own, p, k) >= b.r[i]) | (dot(own, p + 4 * k, k) < b.r[i])
    for j in range(misses):
        b.cell[missed[j]] = 0
    while left > 1:
        half = left >> 1
        for j in range(misses):
            i = missed[j]
            p = poly + 4 * k * (b.cell[i] + half)
            b.cell[i] += half * (dot(a + k * b.row[i], p, k) < b.r[i])
        left -= half
    for i in range(b.count):
        own, p = a + k * b.row[i], poly + 4 * k * b.cell[i]
        b.c[0][i], b.c[1][i], b.c[2][i], b.c[3][i], b.end[i] = (
            dot(own, p, k) - b.r[i], dot(own, p + k, k), dot(own, p + 2 * k, k),
            dot(own, p + 3 * k, k), dot(own, p + 4 * k, k) - b.r[i],
        )


cdef void find_cells(const Spline* spline, const double* a, const int* hints,
                     Batch* b) noexcept nogil:
    """Keep each row's hint if its root is there, and bisect for the others."""
    if spline.k == 1:
        cells_of_length(spline, a, hints, b, 1)
    elif spline.k == 2:
        cells_of_length(spline, a, hints, b, 2)
    elif spline.k == 3:
        cells_of_length(spline, a, hints, b, 3)
    elif spline.k == 4:
        cells_of_length(spline, a, hints, b, 4)
    else:
        cells_of_length(spline, a, hints, b, spline.k)


cdef void solve_cells(Batch* b) noexcept nogil:
    """A secant's step, then Halley's, then Newton's. `is_solved` says where that was enough."""
    cdef Py_ssize_t i
    cdef double c[4]
    cdef double step, slope
    for i in range(b.count):
        b.t[i] = b.c[0][i] / (b.c[0][i] - b.end[i])
    for i in range(b.count):
        c[0], c[1], c[2], c[3] = b.c[0][i], b.c[1][i], b.c[2][i], b.c[3][i]
        b.t[i] -= halley_step(c, b.t[i])
    for i in range(b.count):
        c[0], c[1], c[2], c[3] = b.c[0][i], b.c[1][i], b.c[2][i], b.c[3][i]
        slope = cubic_slope(c, b.t[i])
        step = cubic(c, b.t[i]) / slope
        b.t[i] -= step
        b.excess[i] = excess_error(c, step, slope)
    for i in range(b.count):
        c[1], c[2], c[3] = b.c[1][i], b.c[2][i], b.c[3][i]
        b.slope[i] = cubic_slope(c, b.t[i])


cdef inline bint is_solved(const Batch* b, Py_ssize_t i) noexcept nogil:
    return b.c[0][i] < 0 <= b.end[i] and b.excess[i] <= 0 and 0 <= b.t[i] <= 1
