# The quantile curves of a block of rows at given coefficients: one level's workspace.

cdef struct Place:
    double r               # where a row was last located
    double cdf
    Root root              # its cell is -1 unless it is single and rising; its density is the row's


@cython.final
cdef class Curves:
    """Q(u) = x' coef b(u) for each row of x. One thread uses it at a time.

    `limits` has a censored response's lower limit, upper limit and entry, each less the row's y.
    """

    cdef Table table
    cdef Rows x
    cdef Gram hessian
    cdef const double[:, ::1] coef, limits
    cdef const double[::1] weights
    cdef int[::1] hints
    cdef bint limited, batched
    cdef double smoothing
    cdef Py_ssize_t n
    cdef int p, k
    cdef Search search
    cdef Batch batch
    cdef Terms point       # the terms at one limit of a censored row
    cdef double* a         # (n, k) x' coef; the other doubles follow it
    cdef double* box       # bounds below each column of a, then above
    cdef double* work
    cdef double* m         # (BATCH, k) of the rows that were last measured, as are the next three
    cdef double* h1
    cdef double* m1
    cdef double loss[BATCH]
    cdef Place* places     # (n)
    cdef unsigned char* rising

    def __cinit__(self, Table table not None, Rows x not None,
                  const double[:, ::1] coef not None, const double[::1] weights not None,
                  int[::1] hints not None, double smoothing=0,
                  const double[:, ::1] limits=None):
        cdef Py_ssize_t copy, n = weights.shape[0], copies = x.copies(n)
        cdef Py_ssize_t p = x.p, k = table.spline.k
        cdef bint finite
        require((coef.shape[0], coef.shape[1]) == (p, k), "coef must be covariates by basis")
        require(hints.shape[0] == n, "one weight and hint for each row")
        require(0 <= smoothing < INFINITY, "smoothing must be finite and not negative")
        require(limits is None or ((limits.shape[0], limits.shape[1]) == (n, 3)
                                   and not np.isnan(limits).any()), "three limits for each row")
        self.table, self.x, self.coef = table, x, coef
        self.limits, self.limited = limits, limits is not None
        self.weights, self.hints, self.smoothing = weights, hints, smoothing
        self.n, self.p, self.k, self.hessian = n, p, k, Gram(x, k, limits is None)
        self.a = <double*> malloc(sizeof(double) * k * (n + 13 + k + 3 * BATCH))
        self.places = <Place*> malloc(sizeof(Place) * n)
        self.search.roots = <Root*> malloc(sizeof(Root) * 6 * table.spline.cells)
        self.rising = <unsigned char*> calloc(2 * table.spline.leaves, 1)
        if not (self.a and self.places and self.search.roots and self.rising):
            raise MemoryError()
        self.box = self.a + n * k
        self.point.b, self.point.m = self.box + 2 * k, self.box + 3 * k
        self.point.h1, self.work = self.box + 4 * k, self.box + 5 * k
        self.point.h2, self.m = self.box + 13 * k, self.box + (13 + k) * k
        self.h1 = self.m + BATCH * k
        self.m1 = self.h1 + BATCH * k * self.limited
        self.search.spline = &table.spline
        self.search.rising = self.rising
        with nogil:
            x.times(&coef[0, 0], k, self.a)
            for copy in range(1, copies):
                memcpy(self.a + copy * x.n * k, self.a, sizeof(double) * x.n * k)
            x.enclose(&coef[0, 0], k, self.box, self.box + k)
            finite = all_finite(self.box, 2 * k) and all_finite(&weights[0], n)
            if finite and not self.certify(1, 0, table.spline.leaves):
                # The rows' own box is tighter, but takes a pass over them.
                column_ranges(self.a, x.n, k, self.box, self.box + k)
                self.certify(1, 0, table.spline.leaves)
        require(finite, "x times coef, and the weights, must be finite")
        self.batched = self.rising[1] and not smoothing and not self.limited

    def __dealloc__(self):
        free(self.a)
        free(self.places)
        free(self.search.roots)
        free(self.rising)

    cdef bint certify(self, int node, int lo, int span) noexcept nogil:
        """Mark the nodes where Q rises for any x, or any a, in the box around the rows."""
        cdef int i, p = self.p, k = self.k
        cdef const double* centre = self.search.spline.bounds + (4 * node + 2) * k
        cdef const double* a_box = self.box
        cdef double by_x = 0, by_a = 0, radius = 0, slope
        for i in range(p):
            slope = dot(&self.coef[i, 0], centre, k)
            by_x += smaller(slope * self.x.box[0, i], slope * self.x.box[1, i])
        for i in range(k):
            by_a += smaller(centre[i] * a_box[i], centre[i] * a_box[k + i])
            radius += centre[k + i] * larger(-a_box[i], a_box[k + i])
        if lo >= self.search.spline.cells or larger(by_x, by_a) >= radius:
            self.rising[node] = True
        elif span > 1:
            self.rising[node] = (self.certify(2 * node, lo, span // 2)
                                 & self.certify(2 * node + 1, lo + span // 2, span // 2))
        return self.rising[node]

    cdef inline void select(self, Py_ssize_t row) noexcept nogil:
        self.search.a = self.a + row * self.k
        self.search.hint = self.hints[row]

    cdef inline void ask(self, Py_ssize_t row, double r) noexcept nogil:
        """Locate a row at r. Its place is ready after `answer`."""
        cdef Batch* b = &self.batch
        b.row[b.count], b.r[b.count] = row, r
        b.count += 1
        if b.count == BATCH:
            self.answer()

    cdef void answer(self) noexcept nogil:
        cdef Batch* b = &self.batch
        cdef Place* place
        cdef Py_ssize_t i
        if self.batched:
            find_cells(self.search.spline, self.a, &self.hints[0], b)
            solve_cells(b)
        for i in range(b.count):
            place = self.places + b.row[i]
            place.r = b.r[i]
            if self.batched and is_solved(b, i):
                place.root = root_at(self.search.spline, b.cell[i], b.t[i], b.slope[i])
                place.cdf, self.hints[b.row[i]] = 1 - place.root.above, b.cell[i]
            else:
                place.cdf = self.locate(b.row[i], b.r[i], &place.root.density)
        b.count = 0

    cdef double locate(self, Py_ssize_t row, double r, double* density) noexcept nogil:
        """F at r, or what takes its place in a censored row."""
        cdef double cdf = 0, total = 0, part
        cdef int j
        if not self.limited or (self.limits[row, 0] == self.limits[row, 1]
                                and self.limits[row, 2] == -INFINITY):
            return self.locate_point(row, r, density)
        for j in range(3):
            if isfinite(self.limits[row, j]):
                cdf += (0.5 - j // 2) * self.locate_point(row, r + self.limits[row, j], &part)
                total += (0.5 - j // 2) * part
            elif self.limits[row, j] > 0:
                cdf += 0.5
        self.places[row].root.cell, density[0] = -1, total
        return cdf

    cdef inline double locate_point(self, Py_ssize_t row, double r, double* density) noexcept nogil:
        """F at r. A single rising root is kept for `measure`."""
        cdef Search* s = &self.search
        self.places[row].root.cell = -1
        if self.smoothing:
            self.measure_point(row, r, &self.point)
            density[0] = self.point.density
            return self.point.cdf
        self.select(row)
        find_roots(s, r)
        if s.count:
            self.hints[row] = s.roots[0].cell
        if s.count == 1 and not s.starts_above:
            self.places[row].root = s.roots[0]
        return share_below(s, density)

    cdef void measure(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        """Find the terms of a batch of rows, at their places."""
        if self.k == 1:
            self.measure_of_length(first, count, 1)
        elif self.k == 2:
            self.measure_of_length(first, count, 2)
        elif self.k == 3:
            self.measure_of_length(first, count, 3)
        elif self.k == 4:
            self.measure_of_length(first, count, 4)
        else:
            self.measure_of_length(first, count, self.k)

    cdef inline void measure_of_length(self, Py_ssize_t first, Py_ssize_t count,
                                       Py_ssize_t k) noexcept nogil:
        cdef const Place* place
        cdef Py_ssize_t i
        for i in range(count):
            place = self.places + first + i
            if self.limited or place.root.cell < 0:
                self.measure_other(first + i, i)
            else:
                self.loss[i] = rising_terms(
                    self.search.spline, self.a + (first + i) * k, &place.root, place.r,
                    self.m + i * k, self.h1 + i * k, self.hessian.h + i * triangle(k, 0), k,
                )

    cdef void measure_other(self, Py_ssize_t row, Py_ssize_t i) noexcept nogil:
        """Measure a row that is censored, smoothed, or without a single rising root."""
        cdef Place* place = self.places + row
        cdef Terms out = Terms(0, 0, 0, self.m + i * self.k, self.h1 + i * self.k,
                               self.m1 + i * self.k, self.hessian.h + i * self.hessian.kk,
                               self.point.b)
        if self.limited:
            self.measure_limits(row, place.r, &out)
        else:
            self.measure_point(row, place.r, &out)
        place.cdf, place.root.density, self.loss[i] = out.cdf, out.density, out.loss

    cdef inline void measure_point(self, Py_ssize_t row, double r, Terms* out) noexcept nogil:
        cdef Search* s = &self.search
        self.select(row)
        if self.smoothing:
            smoothed_terms(s, s.roots + 3 * s.spline.cells, r, self.smoothing, out)
            if s.count:
                self.hints[row] = s.roots[0].cell
            return
        if self.places[row].root.cell < 0:
            find_roots(s, r)
        else:
            s.r, s.count, s.starts_above = r, 1, False
            s.roots[0] = self.places[row].root
        exact_terms(s, out)

    cdef End end_at(self, Py_ssize_t row, double r, double* h1) noexcept nogil:
        if not isfinite(r):
            memset(h1, 0, sizeof(double) * self.k)
            return End(r > 0, 0, h1)
        self.measure_point(row, r, &self.point)
        memcpy(h1, self.point.h1, sizeof(double) * self.k)
        return End(larger(0, smaller(1, self.point.cdf)), self.point.density, h1)

    cdef void measure_limits(self, Py_ssize_t row, double r, Terms* out) noexcept nogil:
        """Add the terms of the row's interval or point, and take away those of its entry."""
        cdef int i, j, k = self.k
        cdef const double* limits = &self.limits[row, 0]
        cdef const double* moment = self.search.spline.twice
        cdef bint exact = limits[0] == limits[1]
        cdef End lo, hi
        if exact:
            self.measure_point(row, r, &self.point)
        out.cdf = self.point.cdf if exact else 0
        out.density, out.loss = self.point.density if exact else 0, NAN
        for i in range(k):
            out.m[i] = self.point.m[i] if exact else -moment[i]
            out.h1[i] = out.m1[i] = self.point.h1[i] if exact else 0
            for j in range(k):
                out.h2[i * k + j] = self.point.h2[triangle(i, j)] if exact else 0
        if not exact:
            lo = self.end_at(row, r + limits[0], self.work)
            hi = self.end_at(row, r + limits[1], self.work + k)
            add_interval(self.search.spline, &lo, &hi, 1, out, self.work + 2 * k)
        if limits[2] > -INFINITY:
            lo = self.end_at(row, r + limits[2], self.work)
            hi = self.end_at(row, INFINITY, self.work + k)
            add_interval(self.search.spline, &lo, &hi, -1, out, self.work + 2 * k)
            # That takes the place of the whole of (0, 1), which any other row has taken away.
            out.cdf += 0.5
            for i in range(k):
                out.m[i] += moment[i]

    cdef double add_rows(self, Py_ssize_t first, Py_ssize_t count, double* gradient) noexcept nogil:
        """Measure a batch, add it to the gradient and the Hessian, and return its loss."""
        cdef const double* weights = &self.weights[first]
        self.measure(first, count)
        self.x.add_sums(first, count, weights, self.m, self.k, gradient)
        self.hessian.add(first, count, weights)
        return dot(weights, self.loss, count)

    def row_terms(self, const double[::1] r not None):
        """Return each row's F, loss, density, m, h1 and m1 at r, unweighted."""
        require(r.shape[0] == self.n and all_finite(&r[0], self.n), "one finite r for each row")
        scalars, vectors = np.empty((3, self.n)), np.empty((2 + self.limited, self.n, self.k))
        cdef double[:, ::1] one = scalars
        cdef double[:, :, ::1] many = vectors
        cdef Py_ssize_t row, part, first, count, size
        with nogil:
            for part in range(batches(self.n)):
                first, count = part * BATCH, min(BATCH, self.n - part * BATCH)
                # Outside a batch, measuring a row locates it too.
                for row in range(first, first + count):
                    if self.batched:
                        self.ask(row, r[row])
                    else:
                        self.places[row].r, self.places[row].root.cell = r[row], -1
                self.answer()
                self.measure(first, count)
                for row in range(first, first + count):
                    one[0, row] = larger(0, smaller(1, self.places[row].cdf))
                    one[1, row] = self.loss[row - first]
                    one[2, row] = self.places[row].root.density
                size = sizeof(double) * count * self.k
                memcpy(&many[0, first, 0], self.m, size)
                memcpy(&many[1, first, 0], self.h1, size)
                if self.limited:
                    memcpy(&many[2, first, 0], self.m1, size)
        return (*scalars, vectors[0], vectors[1], vectors[1 + self.limited])

    def falls(self):
        """Return, by row, the length, start and end of the set where Q decreases."""
        result = np.zeros((self.n, 3))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.n):
                self.select(row)
                add_falls(&self.search, 1, 0, self.search.spline.leaves, &out[row, 0])
        return result
