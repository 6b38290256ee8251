# Every root of Q(u) = a.b(u) = r for one row. Each search keeps a bracket.

cdef struct Root:
    int cell
    double t
    double above           # 1 - u
    double density         # 1 / |Q'|


cdef struct Search:
    const Spline* spline
    const unsigned char* rising  # by tree node: Q rises there for every row
    const double* a
    bint rises             # Q rises throughout, for this row
    double smoothing       # the half-width over which the loss is averaged
    double r
    int hint               # the cell to try first
    bint starts_above      # Q(0) >= r; the side changes at each root
    int count
    Root* roots            # room for three a cell, twice over


cdef inline double gap_at_node(const Search* s, int node) noexcept nogil:
    cdef int k = s.spline.k
    return dot(s.a, s.spline.poly + 4 * k * node, k) - s.r


cdef inline void cell_cubic(const Spline* spline, const double* a, int cell,
                            double* c) noexcept nogil:
    cdef int k = spline.k
    cdef const double* poly = spline.poly + 4 * k * cell
    c[1], c[2], c[3] = dot(a, poly + k, k), dot(a, poly + 2 * k, k), dot(a, poly + 3 * k, k)


cdef inline double cubic(const double* c, double t) noexcept nogil:
    return (c[0] + t * c[1]) + t * t * (c[2] + t * c[3])


cdef inline double cubic_slope(const double* c, double t) noexcept nogil:
    return c[1] + t * (2 * c[2] + 3 * c[3] * t)


cdef inline double halley_step(const double* c, double t) noexcept nogil:
    cdef double f = cubic(c, t), slope = cubic_slope(c, t)
    return f * slope / (slope * slope - f * (c[2] + 3 * c[3] * t))


cdef inline double excess_error(const double* c, double step, double slope) noexcept nogil:
    """Not positive if a Newton step can be the last. It leaves its square, times Q''/2Q'."""
    return step * step * (fabs(c[2]) + 3 * fabs(c[3])) - 1e-13 * fabs(slope)


cdef inline Root root_at(const Spline* spline, int cell, double t, double slope) noexcept nogil:
    cdef double width = cell_width(spline, cell)
    # The floor keeps a tangent root from swamping the Hessian.
    return Root(cell, t, 1 - spline.nodes[cell] - t * width,
                width / larger(fabs(slope), 1e-10 * width))


cdef inline void add_root(Search* s, int cell, const double* c, double lo, double hi,
                          double f_lo, double f_hi) noexcept nogil:
    """Newton's method inside a bracket, bisecting when a step leaves it."""
    cdef double f, slope, t = lo + (hi - lo) * f_lo / (f_lo - f_hi)
    cdef int _
    # After one step of Halley's method the loop nearly always ends at once, and so costs no
    # mispredicted branch.
    cdef double step = halley_step(c, t)
    t = t - step if lo < t - step < hi else t
    for _ in range(60):
        f = cubic(c, t)
        slope = cubic_slope(c, t)
        step = f / slope
        if excess_error(c, step, slope) <= 0:
            t = larger(lo, smaller(hi, t - step))
            slope = cubic_slope(c, t)
            break
        if f == 0:
            break
        if (f > 0) == (f_lo >= 0):
            lo = t
        else:
            hi = t
        t -= step
        if not lo < t < hi:
            t = 0.5 * (lo + hi)
    s.roots[s.count] = root_at(s.spline, cell, t, slope)
    s.count += 1


cdef inline void monotone_root(Search* s, int lo, int hi, double f_lo,
                               double f_hi) noexcept nogil:
    """Gallop from the hint, then bisect, to the one cell where the sign changes."""
    cdef bint side = f_lo >= 0
    cdef int probe = s.hint, stride = 1
    cdef double f
    cdef double c[4]
    if probe == lo:
        probe += 1
    while hi - lo > 1:
        if not lo < probe < hi:
            probe = (lo + hi) >> 1
            stride = s.spline.cells
        f = gap_at_node(s, probe)
        if (f >= 0) == side:
            lo, f_lo = probe, f
            probe += stride
        else:
            hi, f_hi = probe, f
            probe -= stride
        stride *= 2
    c[0] = f_lo
    cell_cubic(s.spline, s.a, lo, c)
    add_root(s, lo, c, 0, 1, f_lo, f_hi)


cdef int monotone_pieces(const double* c, double* edges) noexcept nogil:
    """Cut [0, 1] where the cubic turns, and return the number of pieces."""
    cdef double disc = c[2] * c[2] - 3 * c[3] * c[1], q, first, second
    cdef int pieces = 1
    edges[0] = 0
    if disc > 0:
        q = -(c[2] + copysign(sqrt(disc), c[2]))
        first, second = c[1] / q, q / (3 * c[3])
        if second < first:
            first, second = second, first
        if 0 < first < 1:
            edges[pieces] = first
            pieces += 1
        if 0 < second < 1:
            edges[pieces] = second
            pieces += 1
    edges[pieces] = 1
    return pieces


cdef inline int direction(const Spline* spline, const double* a, int node) noexcept nogil:
    """1 if Q rises throughout a tree node, -1 if it falls, 0 if the bounds cannot tell."""
    cdef int k = spline.k
    cdef const double* bounds = spline.bounds + 4 * k * node
    cdef double centre = dot(a, bounds + 2 * k, k), radius = abs_dot(a, bounds + 3 * k, k)
    return 1 if centre >= radius else -1 if centre < -radius else 0


cdef void descend(Search* s, int node, int lo, int span, double f_lo,
                  double f_hi) noexcept nogil:
    """Split the cells under a node until Q is monotone there or clear of r."""
    cdef int k = s.spline.k, mid = lo + span // 2, i, pieces
    cdef const double* bounds = s.spline.bounds + 4 * k * node
    cdef bint changes = (f_lo >= 0) != (f_hi >= 0)
    cdef double f
    cdef double c[4]
    cdef double edges[4]
    if s.rising[node] or direction(s.spline, s.a, node):
        if changes:
            monotone_root(s, lo, min(lo + span, s.spline.cells), f_lo, f_hi)
    elif not changes and fabs(dot(s.a, bounds, k) - s.r) > abs_dot(s.a, bounds + k, k):
        return
    elif span == 1:
        c[0] = f_lo
        cell_cubic(s.spline, s.a, lo, c)
        pieces = monotone_pieces(c, edges)
        for i in range(pieces):
            f = f_hi if i == pieces - 1 else cubic(c, edges[i + 1])
            if (f_lo >= 0) != (f >= 0):
                add_root(s, lo, c, edges[i], edges[i + 1], f_lo, f)
            f_lo = f
    elif mid >= s.spline.cells:
        descend(s, 2 * node, lo, span // 2, f_lo, f_hi)
    else:
        f = gap_at_node(s, mid)
        descend(s, 2 * node, lo, span // 2, f_lo, f)
        descend(s, 2 * node + 1, mid, span // 2, f, f_hi)


cdef inline void find_roots(Search* s, double r) noexcept nogil:
    s.r = r
    s.count = 0
    cdef double f_lo = gap_at_node(s, 0), f_hi = gap_at_node(s, s.spline.cells)
    s.starts_above = f_lo >= 0
    if not s.rises:
        descend(s, 1, 0, s.spline.leaves, f_lo, f_hi)
    elif s.starts_above != (f_hi >= 0):
        monotone_root(s, 0, s.spline.cells, f_lo, f_hi)
    if s.count:
        s.hint = s.roots[0].cell


cdef void add_falls(const Search* s, int node, int lo, int span, double* out) noexcept nogil:
    """Add the stretches where Q falls to out = (length, first u, last u)."""
    cdef const Spline* spline = s.spline
    cdef int sign, i, hi = min(lo + span, spline.cells)
    cdef double width, noise
    cdef double c[4]
    cdef double edges[4]
    if lo >= hi or s.rising[node]:
        return
    sign = direction(spline, s.a, node)
    if sign > 0:
        return
    if span > 1:
        add_falls(s, 2 * node, lo, span // 2, out)
        add_falls(s, 2 * node + 1, lo + span // 2, span // 2, out)
        return
    c[0] = 0
    cell_cubic(spline, s.a, lo, c)
    width = spline.nodes[hi] - spline.nodes[lo]
    # A flat stretch is not a crossing, whatever rounding makes of it.
    noise = 1e-13 * sqrt(dot(s.a, s.a, spline.k))
    for i in range(monotone_pieces(c, edges)):
        if cubic(c, edges[i + 1]) < cubic(c, edges[i]) - noise:
            if out[0] == 0:
                out[1] = spline.nodes[lo] + width * edges[i]
            out[0] += width * (edges[i + 1] - edges[i])
            out[2] = spline.nodes[lo] + width * edges[i + 1]
