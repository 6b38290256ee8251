# The steps of drawing ranks that NumPy is slow at, since each works along a short axis.

def latin_hypercube(const double[:, :, :, ::1] uniforms not None):
    """Give each row one draw in each of as many equal strata as there are data sets.

    `uniforms` has shape (2, n_noises, n_rows, n_data_sets). The order of the first half picks the
    strata, and the second half the places in them. The result is (n_noises, n_data_sets, n_rows).
    """
    require(uniforms.shape[0] == 2 and not np.isnan(np.sum(uniforms)), "two uniforms for a draw")
    cdef Py_ssize_t noise, row, i, j, place, count = uniforms.shape[3]
    draws = np.zeros((uniforms.shape[1], count, uniforms.shape[2]))
    cdef double[:, :, ::1] out = draws
    cdef const double* keys
    with nogil:
        for noise in range(out.shape[0]):
            for row in range(out.shape[2]):
                keys = &uniforms[0, noise, row, 0]
                for i in range(count):
                    place = 0
                    for j in range(i):
                        place += keys[j] <= keys[i]
                    for j in range(i + 1, count):
                        place += keys[j] < keys[i]
                    # No draw may be 0 or 1.
                    out[noise, place, row] = (
                        i + (1e-12 + (1 - 2e-12) * uniforms[1, noise, row, place])) / count
    return draws


def autoregression(const double[::1] r not None, const double[:, :] shocks not None):
    """Return z[t] = r[t] z[t - 1] + sqrt(1 - r[t]^2) shocks[t], along each row of `shocks`."""
    require(shocks.shape[1] == r.shape[0], "a correlation for each shock")
    scores = np.empty((shocks.shape[0], r.shape[0]))
    cdef double[:, ::1] z = scores
    cdef Py_ssize_t t, i
    cdef double scale
    with nogil:
        for t in range(r.shape[0]):
            scale = sqrt(1 - r[t] * r[t])
            for i in range(z.shape[0]):
                z[i, t] = scale * shocks[i, t] + (r[t] * z[i, t - 1] if t else 0)
    return scores


def legendre_sums(const double[:, :] x not None, const double[:, :] factors not None, int degree):
    """Return for each column of x the sums of Legendre's polynomials, from the first on.

    They are followed by the sums of their products with `factors`, which has the shape of x.
    """
    require(degree >= 1, "the degree must be positive")
    require((x.shape[0], x.shape[1]) == (factors.shape[0], factors.shape[1]), "a factor for each x")
    sums = np.zeros((x.shape[1], 2 * degree))
    cdef double[:, ::1] out = sums
    cdef double[::1] share = np.arange(1, degree + 1) / np.arange(2, degree + 2)
    cdef Py_ssize_t i, column, n
    cdef double previous, current, product
    with nogil:
        for column in range(x.shape[1]):
            for i in range(x.shape[0]):
                previous, current = 1, x[i, column]
                for n in range(degree):
                    out[column, n] += current
                    out[column, degree + n] += current * factors[i, column]
                    product = x[i, column] * current
                    previous, current = current, product + share[n] * (product - previous)
    return sums
