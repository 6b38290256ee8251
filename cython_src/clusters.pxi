# The effects: one bracketed search for each alpha, with the rows' roots nested inside it.

cdef struct Effect:
    double alpha
    double slope           # derivative of the loss in alpha, the paper's equation 15
    double curvature       # D
    double weight          # of the cluster's rows and its level-2 term


# A Newton step for alpha is trusted up to this many tolerances.
cdef double TRUSTED = 30


@cython.final
cdef class Clusters:
    """A block of whole clusters. `second` is None when the effects are unpenalised."""

    cdef Curves first, second
    cdef const double[::1] y
    cdef const Py_ssize_t[::1] starts
    cdef Py_ssize_t count
    cdef bint penalised

    def __cinit__(self, Curves first not None, Curves second,
                  const double[::1] y not None, const Py_ssize_t[::1] starts not None):
        cdef Py_ssize_t i, count = starts.shape[0] - 1
        require(y.shape[0] == first.n and all_finite(&y[0], first.n), "one finite y a row")
        require(count >= 1 and starts[0] == 0 and starts[count] == first.n,
                "starts must run from 0 to the number of rows")
        for i in range(count):
            require(starts[i] < starts[i + 1], "starts must increase")
        require(second is None or (second.n == count and second is not first),
                "level 2 needs one row for each cluster")
        self.first, self.second, self.y, self.starts = first, second, y, starts
        self.count, self.penalised = count, second is not None

    cdef int check(self, const double[::1] values) except -1:
        return require(values.shape[0] == self.count and all_finite(&values[0], self.count),
                       "one finite value for each cluster")

    cdef void evaluate(self, Py_ssize_t i, Effect* e) noexcept nogil:
        cdef Py_ssize_t row
        cdef double density, weight, slope = 0, curvature = 0, total = 0
        for row in range(self.starts[i], self.starts[i + 1]):
            weight = self.first.weights[row]
            slope += weight * (0.5 - self.first.locate(row, self.y[row] - e.alpha, &density))
            curvature += weight * density
            total += weight
        if self.penalised:
            weight = self.second.weights[i]
            slope += weight * (self.second.locate(i, e.alpha, &density) - 0.5)
            curvature += weight * density
            total += weight
        e.slope, e.curvature, e.weight = slope, curvature, total

    cdef void solve(self, Py_ssize_t i, Effect* e, double target, double tol, double reach,
                    bint bisect) noexcept nogil:
        """Move alpha until the slope is `target`. The slope never falls as alpha grows."""
        cdef double lo = -INFINITY, hi = INFINITY, step, last = INFINITY, gap
        cdef int attempt
        for attempt in range(400):
            self.evaluate(i, e)
            gap = fabs(e.slope - target)
            if gap <= 1e-14 * e.weight or gap <= tol * smaller(e.weight, TRUSTED * e.curvature):
                return
            if e.slope > target:
                hi = e.alpha
            else:
                lo = e.alpha
            if hi - lo <= 1e-15 * (1 + fabs(e.alpha)) or attempt == 399:
                return
            step = INFINITY if bisect else gap / e.curvature
            if hi - lo < INFINITY:
                if not step < smaller(hi - lo, 0.5 * last):
                    step = 0.5 * (hi - lo)
            else:
                if attempt >= 4:
                    step = larger(step, 3 * last)
                step = larger(smaller(step, reach), 4e-16 * (1 + fabs(e.alpha)))
                reach *= 4
            e.alpha += -step if e.slope > target else step
            last = step

    def solve_effects(self, const double[::1] start not None,
                      const double[::1] target not None, double tol, double reach=1,
                      bint bisect=False):
        """Return the effects at which each cluster's slope equals its target."""
        self.check(start)
        self.check(target)
        result = np.empty(self.count)
        cdef double[::1] out = result
        cdef Effect e
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.count):
                e.alpha = start[i]
                self.solve(i, &e, target[i], tol, reach, bisect)
                out[i] = e.alpha
        return result

    def sweep(self, const double[::1] start not None, double tol):
        """Solve the effects to `tol` and sum the loss and its derivatives, in one pass.

        An infinite `tol` holds the effects at `start`. Returns the loss, its gradient
        and Hessian in the coefficients, the cross derivatives C by cluster, six rows
        by cluster (alpha, slope, curvature, weight, the Newton step left, v), and u.
        """
        self.check(start)
        cdef Py_ssize_t split = self.first.p * self.first.k, size = split, i, j, row
        if self.penalised:
            size += self.second.p * self.second.k
        arrays = (np.zeros(size), np.zeros((size, size)), np.zeros((self.count, size)),
                  np.zeros((6, self.count)), np.empty(self.first.n))
        cdef double[::1] gradient = arrays[0], u = arrays[4]
        cdef double[:, ::1] hessian = arrays[1], cross = arrays[2], out = arrays[3]
        cdef double loss = 0
        cdef Effect e
        with nogil:
            self.first.clear()
            if self.penalised:
                self.second.clear()
            for i in range(self.count):
                e.alpha = start[i]
                if tol == INFINITY:
                    self.evaluate(i, &e)
                else:
                    self.solve(i, &e, 0, tol, 1, False)
                    if 1e-14 * e.weight < fabs(e.slope) <= tol * TRUSTED * e.curvature:
                        out[4, i] = -e.slope / e.curvature
                out[0, i], out[1, i], out[2, i], out[3, i] = e.alpha, e.slope, e.curvature, e.weight
                for row in range(self.starts[i], self.starts[i + 1]):
                    loss += self.first.add_row(row, self.y[row] - e.alpha, &gradient[0],
                                               &cross[i, 0])
                    u[row] = self.first.terms.cdf
                if self.penalised:
                    loss += self.second.add_row(i, e.alpha, &gradient[split], &cross[i, split])
                    out[5, i] = self.second.terms.cdf
                    # alpha enters level 2 with the opposite sign.
                    for j in range(split, size):
                        cross[i, j] = -cross[i, j]
            self.first.write_hessian(&hessian[0, 0], size)
            if self.penalised:
                self.second.write_hessian(&hessian[split, split], size)
        return (loss, *arrays)
