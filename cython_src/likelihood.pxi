# Each subject's marginal likelihood and its gradient, by adaptive quadrature.
#
# Everything is on the scale of normal scores. A row with the score z has the value G(z) = a'B(z),
# and so the density dnorm(z) / G'(z). An effect with the score t has the value c'C(t). The integral
# is over t, so level 2 is never inverted.

cdef enum:
    DIM = 3                # the most effects; small matrices are DIM by DIM, whatever is used
    PLACE = 13             # where a subject's nodes lie: a centre, axes, and their log volume
    MOST_MOVES = 12


cdef struct Scores:
    int k, cells
    double reach, step     # the cells cover (-reach, reach); the first and last go on as lines
    const double* poly     # (cells, 4, k) powers of the distance from a cell's left edge


cdef struct Solved:
    double z, slope        # where G(z) equals a row's value or limit, and G' there
    double pull            # the derivative of the log integrand in z


cdef struct History:
    Scores rows, effects
    int size, d
    const double* a        # (size, k)
    const double* ends     # (size, 2) the limits of the response, which are equal if it is exact
    const double* w        # (size, d)
    const double* decay    # (size) the correlation of a row's score with the one before
    const double* weights  # (size)
    const double* c        # (d, k of level 2)
    const double* precision  # (d, d) the inverse of the correlations of t


cdef inline const double* score_cell(const Scores* table, double z, double* s) noexcept nogil:
    cdef int cell = <int>larger(0, smaller((z + table.reach) / table.step, table.cells - 1))
    s[0] = z + table.reach - cell * table.step
    return table.poly + 4 * table.k * cell


cdef inline void curve_at(const Scores* table, const double* a, double z,
                          double* out) noexcept nogil:
    """Write G(z) and its first two derivatives."""
    cdef double s, p0 = 0, p1 = 0, p2 = 0, p3 = 0
    cdef const double* p = score_cell(table, z, &s)
    cdef int j, k = table.k
    for j in range(k):
        p0, p1 = p0 + a[j] * p[j], p1 + a[j] * p[k + j]
        p2, p3 = p2 + a[j] * p[2 * k + j], p3 + a[j] * p[3 * k + j]
    out[0] = p0 + s * (p1 + s * (p2 + s * p3))
    out[1], out[2] = p1 + s * (2 * p2 + 3 * s * p3), 2 * p2 + 6 * s * p3


cdef inline void add_basis(const Scores* table, double z, double of_value, double of_slope,
                           double* out) noexcept nogil:
    """Add multiples of B(z) and B'(z)."""
    cdef double s
    cdef const double* p = score_cell(table, z, &s)
    cdef int j, k = table.k
    for j in range(k):
        out[j] += of_value * cell_value(p + j, k, s)
        out[j] += of_slope * (p[k + j] + s * (2 * p[2 * k + j] + 3 * s * p[3 * k + j]))


cdef inline double find_score(const Scores* table, const double* a, double r,
                              Solved* root) noexcept nogil:
    """Solve G(z) = r by Newton's method from `root.z`, within a bracket. Return G''."""
    cdef double g[3]
    cdef double lo = -INFINITY, hi = INFINITY, z = root.z, step = 0
    cdef int turn
    for turn in range(100):
        curve_at(table, a, z, g)
        step = (r - g[0]) / larger(g[1], 1e-9)
        if fabs(step) < 1e-4:
            step -= step * step * g[2] / (2 * larger(g[1], 1e-9))
            break
        lo, hi = (z, hi) if step > 0 else (lo, z)
        z = z + step if lo < z + step < hi else (lo + hi) / 2
        step = 0
    root.z, root.slope = z + step, larger(g[1] + g[2] * step, 1e-9)
    return g[2]


cdef inline double censored_row(const History* s, int i, double shift,
                                Solved* roots) noexcept nogil:
    """Return the log probability of a row's range, and leave a root at each finite limit."""
    cdef double z[2]
    cdef double p
    cdef int end
    for end in range(2):
        z[end] = s.ends[2 * i + end]
        if isfinite(z[end]):
            find_score(&s.rows, s.a + i * s.rows.k, z[end] - shift, roots + end)
            z[end] = roots[end].z
    # By symmetry the range can be put in the upper tail, where its probability keeps its digits.
    if z[0] > -z[1]:
        p = larger((erfc(z[0] * M_SQRT1_2) - erfc(z[1] * M_SQRT1_2)) / 2, 1e-300)
    else:
        p = larger((erfc(-z[1] * M_SQRT1_2) - erfc(-z[0] * M_SQRT1_2)) / 2, 1e-300)
    for end in range(2):
        roots[end].pull = (2 * end - 1) * s.weights[i] * exp(-z[end] * z[end] / 2) / p
        roots[end].pull /= sqrt(2 * M_PI)
    return log(p)


cdef double log_integrand(const History* s, const double* t, double* alpha,
                          Solved* roots) noexcept nogil:
    """Return it without its constants. `roots` has two for each row, and holds their starts."""
    cdef double g[3]
    cdef double total = 0, shift, bend, r, gap, force
    cdef int i, j, l
    cdef Solved* root
    for j in range(s.d):
        curve_at(&s.effects, s.c + j * s.effects.k, t[j], g)
        alpha[j] = g[0]
        for l in range(s.d):
            total -= t[j] * s.precision[j * s.d + l] * t[l] / 2
    for i in range(s.size):
        shift, root, r = 0, roots + 2 * i, s.decay[i]
        for j in range(s.d):
            shift += s.w[i * s.d + j] * alpha[j]
        if s.ends[2 * i] != s.ends[2 * i + 1]:
            total += s.weights[i] * censored_row(s, i, shift, root)
            continue
        bend = find_score(&s.rows, s.a + i * s.rows.k, s.ends[2 * i] - shift, root)
        gap = root.z - r * (root - 2).z if r else root.z
        force = s.weights[i] * gap / (1 - r * r)
        total -= force * gap / 2 + s.weights[i] * log(root.slope)
        root.pull = -force - s.weights[i] * bend / root.slope
        if r:
            (root - 2).pull += r * force
    return total


cdef void factor(int d, double* m) noexcept nogil:
    """Replace the lower triangle of a small matrix by its Cholesky factor."""
    cdef int i, j, l
    for i in range(d):
        for j in range(i + 1):
            for l in range(j):
                m[i * DIM + j] -= m[i * DIM + l] * m[j * DIM + l]
            if i == j:
                m[i * DIM + i] = sqrt(larger(m[i * DIM + i], 1e-300))
            else:
                m[i * DIM + j] /= m[j * DIM + j]


cdef double place_nodes(const History* s, double* centre, double* axes,
                        Solved* roots) noexcept nogil:
    """Find by Gauss-Newton steps where the scores are least. Return the log volume of `axes`."""
    cdef double g[DIM][3]
    cdef double m[DIM * DIM]
    cdef double side[DIM]
    cdef double now[DIM + 1]
    cdef double before[DIM + 1]
    cdef double y, r, weight, length, longest, volume = 0
    cdef int turn, i, j, l, d = s.d
    memset(centre, 0, sizeof(double) * DIM)
    for turn in range(30):
        for j in range(d):
            curve_at(&s.effects, s.c + j * s.effects.k, centre[j], g[j])
            side[j] = 0
            for l in range(d):
                m[j * DIM + l] = s.precision[j * d + l]
                side[j] -= s.precision[j * d + l] * centre[l]
        memset(before, 0, sizeof(before))
        for i in range(s.size):
            # A censored row stands at its nearer limit here. The passes over the nodes mend that.
            y, r = s.ends[2 * i] if isfinite(s.ends[2 * i]) else s.ends[2 * i + 1], s.decay[i]
            for j in range(d):
                y -= s.w[i * d + j] * g[j][0]
            find_score(&s.rows, s.a + i * s.rows.k, y, roots + 2 * i)
            for j in range(d + 1):
                y = s.w[i * d + j] * g[j][1] / roots[2 * i].slope if j < d else roots[2 * i].z
                now[j], before[j] = y - r * before[j], y
            weight = s.weights[i] / (1 - r * r)
            for j in range(d):
                side[j] += weight * now[j] * now[d]
                for l in range(j + 1):
                    m[j * DIM + l] += weight * now[j] * now[l]
        # The axes are the transposed inverse of the factor.
        factor(d, m)
        memset(axes, 0, sizeof(double) * DIM * DIM)
        for j in range(d):
            axes[j * DIM + j] = 1 / m[j * DIM + j]
            for i in range(j + 1, d):
                for l in range(j, i):
                    axes[j * DIM + i] -= m[i * DIM + l] * axes[j * DIM + l] / m[i * DIM + i]
        length = longest = 0
        for j in range(d):
            now[j] = 0
            for l in range(d):
                now[j] += axes[l * DIM + j] * side[l]
            length += now[j] * now[j]
        for j in range(d):
            side[j] = 0
            for l in range(d):
                side[j] += axes[j * DIM + l] * now[l]
            longest = larger(longest, fabs(side[j]))
        # Late steps are shortened, in case they go to and fro.
        for j in range(d):
            centre[j] += side[j] / larger(longest / 2, 1 if turn < 8 else 2)
        if length < 1e-3:
            break
    for j in range(d):
        volume += log(axes[j * DIM + j])
    return volume


cdef double follow_moments(int d, Py_ssize_t count, const double* nodes, const double* shares,
                           double* centre, double* axes, double* volume) noexcept nogil:
    """Move the nodes to the mean and covariance that they found. Return how far that is."""
    cdef double mean[DIM]
    cdef double m[DIM * DIM]
    cdef double moved = 0, floor
    cdef Py_ssize_t node
    cdef int i, j, l
    memset(mean, 0, sizeof(mean))
    memset(m, 0, sizeof(m))
    for node in range(count):
        for i in range(d):
            mean[i] += shares[node] * nodes[node * d + i]
            for j in range(i + 1):
                m[i * DIM + j] += shares[node] * nodes[node * d + i] * nodes[node * d + j]
    for i in range(d):
        for j in range(i + 1):
            m[i * DIM + j] -= mean[i] * mean[j]
            moved = larger(moved, larger(fabs(mean[i]), fabs(m[i * DIM + j] - (i == j))))
    # Far from the mass one node takes all the weight, which says nothing of the spread.
    floor = smaller(moved * moved / 8, 1)
    for i in range(d):
        m[i * DIM + i] += floor
    factor(d, m)
    for i in range(d):
        volume[0] += log(m[i * DIM + i])
        for j in range(d):
            centre[i] += axes[i * DIM + j] * mean[j]
        for j in range(d):
            axes[i * DIM + j] *= m[j * DIM + j]
            for l in range(j + 1, d):
                axes[i * DIM + j] += axes[i * DIM + l] * m[l * DIM + j]
    return moved


cdef void add_gradient(const History* s, const double* t, const Solved* roots, double share,
                       double* in_a, double* in_c, double* in_decay) noexcept nogil:
    """Add one node's share of the derivatives."""
    cdef double in_alpha[DIM]
    cdef double force, r, gap, last
    cdef int i, j, end
    cdef bint exact
    cdef const Solved* root
    memset(in_alpha, 0, sizeof(in_alpha))
    for i in range(s.size):
        exact, r = s.ends[2 * i] == s.ends[2 * i + 1], s.decay[i]
        for end in range(1 if exact else 2):
            if not isfinite(s.ends[2 * i + end]):
                continue
            root = roots + 2 * i + end
            force = -share * root.pull / root.slope
            add_basis(&s.rows, root.z, force, -share * s.weights[i] / root.slope if exact else 0,
                      in_a + i * s.rows.k)
            for j in range(s.d):
                in_alpha[j] += force * s.w[i * s.d + j]
        if exact and i:
            last = roots[2 * i - 2].z
            gap = (roots[2 * i].z - r * last) / (1 - r * r)
            in_decay[i] += share * s.weights[i] * (gap * (last - r * gap) + r / (1 - r * r))
    for j in range(s.d):
        add_basis(&s.effects, t[j], in_alpha[j], 0, in_c + j * s.effects.k)


cdef Scores scores_of(const double[:, :, ::1] poly, double reach) except *:
    require(poly.shape[0] > 2 and poly.shape[1] == 4 and poly.shape[2] > 0 and reach > 0,
            "a table of scores has the wrong shape")
    return Scores(poly.shape[2], poly.shape[0], reach, 2 * reach / poly.shape[0], &poly[0, 0, 0])


Integrals = namedtuple("Integrals", "logs in_a in_c in_decay squares means covariances places")


def integrate_subjects(const double[:, :, ::1] row_table not None,
                       const double[:, :, ::1] effect_table not None, double reach,
                       const Py_ssize_t[::1] starts not None, const double[:, ::1] a not None,
                       const double[:, ::1] ends not None, const double[:, ::1] w not None,
                       const double[::1] decay not None, const double[::1] weights not None,
                       const double[:, :, ::1] c not None, const double[:, ::1] precision not None,
                       const double[:, ::1] nodes not None, const double[::1] volumes not None,
                       const double[:, ::1] given):
    """Integrate over each subject's effects. `volumes` are the logs of the nodes' weights.

    Each subject's nodes are placed afresh, or else held where they are `given`.
    Return by subject the log integral, without its constants; its derivatives in `a`, `c` and
    `decay`; the posterior mean of t t'; the posterior mean and covariance of the effects; and where
    its nodes were.
    """
    cdef Py_ssize_t n = a.shape[0], count = starts.shape[0] - 1, points = nodes.shape[0]
    cdef Py_ssize_t at, node, first, longest = 1
    cdef int i, j, turn, d = w.shape[1]
    cdef History s
    s.rows, s.effects, s.d = scores_of(row_table, reach), scores_of(effect_table, reach), d
    require(
        1 <= d <= DIM and count > 0 and points > 0 and starts[0] == 0 and starts[count] == n
        and ends.shape[0] == w.shape[0] == decay.shape[0] == weights.shape[0] == n
        and (a.shape[1], ends.shape[1], volumes.shape[0]) == (s.rows.k, 2, points)
        and (c.shape[0], c.shape[1], c.shape[2]) == (count, d, s.effects.k)
        and precision.shape[0] == precision.shape[1] == nodes.shape[1] == d
        and (given is None or (given.shape[0], given.shape[1]) == (count, PLACE)),
        "the likelihood's arrays disagree in shape",
    )
    for at in range(count):
        require(starts[at] < starts[at + 1] <= n and decay[starts[at]] == 0,
                "each subject needs rows, and its first has none before it")
        longest = max(longest, starts[at + 1] - starts[at])
    found = Integrals(np.empty(count), np.zeros((n, s.rows.k)), np.zeros((count, d, s.effects.k)),
                      np.zeros(n), np.zeros((count, d, d)), np.zeros((count, d)),
                      np.zeros((count, d, d)), np.empty((count, PLACE)))
    cdef double[::1] logs = found.logs, in_decay = found.in_decay, shares = np.empty(points)
    cdef double[:, ::1] in_a = found.in_a, means = found.means, places = found.places
    cdef double[:, :, ::1] in_c = found.in_c, squares = found.squares, spread = found.covariances
    cdef double[:, ::1] t = np.empty((points, d)), alpha = np.empty((points, d))
    # By node, two `Solved` for each row.
    cdef double[:, :, ::1] space = np.zeros((points, 2 * longest, 3))
    cdef double place[PLACE]
    cdef double* centre = place
    cdef double* axes = place + DIM
    cdef double* volume = place + PLACE - 1
    cdef double top, total, moved
    cdef bint afresh = given is None
    with nogil:
        for at in range(count):
            first, s.size = starts[at], starts[at + 1] - starts[at]
            s.a, s.ends, s.w, s.c = &a[first, 0], &ends[first, 0], &w[first, 0], &c[at, 0, 0]
            s.decay, s.weights, s.precision = &decay[first], &weights[first], &precision[0, 0]
            memset(&space[0, 0, 0], 0, 2 * s.size * sizeof(Solved))
            if afresh:
                volume[0] = place_nodes(&s, centre, axes, <Solved*>&space[0, 0, 0])
            else:
                memcpy(place, &given[at, 0], sizeof(place))
            for turn in range(MOST_MOVES if afresh else 1):
                memcpy(&places[at, 0], place, sizeof(place))
                top, total = -INFINITY, 0
                for node in range(points):
                    for i in range(d):
                        t[node, i] = centre[i]
                        for j in range(d):
                            t[node, i] += axes[i * DIM + j] * nodes[node, j]
                    if node:
                        memcpy(&space[node, 0, 0], &space[node - 1, 0, 0],
                               2 * s.size * sizeof(Solved))
                    shares[node] = volumes[node] + log_integrand(
                        &s, &t[node, 0], &alpha[node, 0], <Solved*>&space[node, 0, 0])
                    top = larger(top, shares[node])
                for node in range(points):
                    shares[node] = exp(shares[node] - top)
                    total += shares[node]
                for node in range(points):
                    shares[node] /= total
                logs[at] = top + log(total) + volume[0]
                moved = follow_moments(d, points, &nodes[0, 0], &shares[0], centre, axes, volume)
                # One move is the rule, so that the result is smooth in the parameters.
                if moved < (0.3 if turn else 1e-4):
                    break
            for node in range(points):
                if shares[node] > 1e-12:
                    add_gradient(&s, &t[node, 0], <Solved*>&space[node, 0, 0], shares[node],
                                 &in_a[first, 0], &in_c[at, 0, 0], &in_decay[first])
                for i in range(d):
                    means[at, i] += shares[node] * alpha[node, i]
            for node in range(points):
                for i in range(d):
                    for j in range(d):
                        squares[at, i, j] += shares[node] * t[node, i] * t[node, j]
                        spread[at, i, j] += shares[node] * (
                            (alpha[node, i] - means[at, i]) * (alpha[node, j] - means[at, j]))
    return found
