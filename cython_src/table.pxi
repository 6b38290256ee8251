# A basis b(u) as piecewise cubics, with a binary tree of bounds over its cells.

cdef struct Spline:
    int k                  # basis functions
    int cells
    int leaves             # cells, rounded up to a power of two
    const double* nodes    # (cells + 1) edges of the cells
    const double* poly     # (cells + 1, 4, k) powers of t, the position within a cell
    const double* above    # (cells + 1, k) integral of b from a node to 1
    const double* twice    # (cells + 1, k) the same of `above`; at 0, the integral of u b(u)
    const double* bounds   # (2 leaves, 4, k) centre and radius of b, then of b'/|b'|


cdef int require(bint condition, str problem) except -1:
    if not condition:
        raise ValueError(problem)
    return 0


cdef bint all_finite(const double* values, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        if not isfinite(values[i]):
            return False
    return True


cdef inline double smaller(double a, double b) noexcept nogil:
    return a if a < b else b


cdef inline double larger(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double cell_width(const Spline* spline, int cell) noexcept nogil:
    return spline.nodes[cell + 1] - spline.nodes[cell]


cdef inline double cell_value(const double* p, int k, double t) noexcept nogil:
    """One function at t within its cell."""
    return p[0] + t * (p[k] + t * (p[2 * k] + t * p[3 * k]))


cdef inline void basis_at(const Spline* spline, int cell, double t, double* b) noexcept nogil:
    cdef int j, k = spline.k
    for j in range(k):
        b[j] = cell_value(spline.poly + 4 * k * cell + j, k, t)


cdef inline void cells_of(const Spline* spline, const double* u, Py_ssize_t count,
                          int* cells) noexcept nogil:
    """Find the cell of each u. The bisections go in step, so that the processor overlaps them."""
    cdef Py_ssize_t i, half, left = spline.cells
    memset(cells, 0, sizeof(int) * count)
    while left > 1:
        half = left >> 1
        for i in range(count):
            cells[i] += half * (spline.nodes[cells[i] + half] <= u[i])
        left -= half


cdef inline double cell_mean(const double* p, int k, double t) noexcept nogil:
    """The mean of one function over its cell, up to t."""
    return p[0] + t / 2 * (p[k] + t * (2.0 / 3) * (p[2 * k] + t * 0.75 * p[3 * k]))


@cython.final
cdef class Cubics:
    """A tabulated basis, checked once."""

    cdef Spline spline
    cdef tuple arrays

    def __cinit__(self, const double[::1] nodes not None,
                  const double[:, :, ::1] poly not None,
                  const double[:, ::1] above not None,
                  const double[:, ::1] twice not None,
                  const double[:, :, ::1] bounds not None):
        cdef Py_ssize_t cells = nodes.shape[0] - 1, k = above.shape[1]
        cdef Py_ssize_t leaves = 1, c
        require(1 <= cells <= 65536 and 1 <= k <= 1024, "table size out of range")
        while leaves < cells:
            leaves *= 2
        require(
            (poly.shape[0], poly.shape[1], poly.shape[2]) == (cells + 1, 4, k)
            and above.shape[0] == twice.shape[0] == cells + 1 and twice.shape[1] == k
            and (bounds.shape[0], bounds.shape[1], bounds.shape[2]) == (2 * leaves, 4, k),
            "the table's arrays disagree in shape",
        )
        for c in range(cells):
            require(0 <= nodes[c] < nodes[c + 1] <= 1, "nodes must increase in [0, 1]")
        require(all_finite(&poly[0, 0, 0], poly.size), "the table must be finite")
        self.arrays = (np.asarray(nodes), np.asarray(poly), np.asarray(above),
                       np.asarray(twice), np.asarray(bounds))
        self.spline = Spline(k, cells, leaves, &nodes[0], &poly[0, 0, 0],
                             &above[0, 0], &twice[0, 0], &bounds[0, 0, 0])

    def __reduce__(self):
        return Cubics, self.arrays

    def values(self, const double[::1] u not None):
        """Return b(u), a row for each u, and the cell that each u lies in."""
        cdef const Spline* spline = &self.spline
        cdef Py_ssize_t i, part, first, last, n = u.shape[0]
        cdef int cell
        arrays = np.empty((n, spline.k)), np.empty(n, np.intc)
        cdef double[:, ::1] out = arrays[0]
        cdef int[::1] cells = arrays[1]
        with nogil:
            for part in range(batches(n)):
                first, last = part * BATCH, min(n, (part + 1) * BATCH)
                cells_of(spline, &u[first], last - first, &cells[first])
                for i in range(first, last):
                    cell = cells[i]
                    basis_at(spline, cell, (u[i] - spline.nodes[cell]) / cell_width(spline, cell),
                             &out[i, 0])
        return arrays

    def quantiles(self, const double[:, ::1] a not None, const double[::1] u not None):
        """Return a.b(u) and the cell, for each u. Data sets share `a`, and follow one another."""
        cdef const Spline* spline = &self.spline
        cdef Py_ssize_t i, part, first, last, row = 0, n = u.shape[0]
        cdef int j, cell, k = spline.k
        cdef double t
        require(a.shape[1] == k and a.shape[0] and n % a.shape[0] == 0, "a row of a for each u")
        arrays = np.zeros(n), np.empty(n, np.intc)
        cdef double[::1] out = arrays[0]
        cdef int[::1] cells = arrays[1]
        with nogil:
            for part in range(batches(n)):
                first, last = part * BATCH, min(n, (part + 1) * BATCH)
                cells_of(spline, &u[first], last - first, &cells[first])
                for i in range(first, last):
                    cell = cells[i]
                    t = (u[i] - spline.nodes[cell]) / cell_width(spline, cell)
                    for j in range(k):
                        out[i] += a[row, j] * cell_value(spline.poly + 4 * k * cell + j, k, t)
                    row = row + 1 if row + 1 < a.shape[0] else 0
        return arrays
