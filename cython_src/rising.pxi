# Where Q is sure to rise, so that a search need not look for a second root.

cdef struct Box:
    const Spline* spline
    int p
    const double* coef     # (p, k)
    const double* x        # (2, p) bounds below each covariate, then above
    const double* a        # (2, k) the same of x' coef


cdef bint mark_nodes(const Box* box, unsigned char* rising, int node, int lo,
                     int span) noexcept nogil:
    """Mark the tree's nodes where Q rises for any x, or any a, in a box."""
    cdef int i, p = box.p, k = box.spline.k
    cdef const double* centre = box.spline.bounds + (4 * node + 2) * k
    cdef double by_x = 0, by_a = 0, radius = 0, slope
    for i in range(p):
        slope = dot(box.coef + i * k, centre, k)
        by_x += smaller(slope * box.x[i], slope * box.x[p + i])
    for i in range(k):
        by_a += smaller(centre[i] * box.a[i], centre[i] * box.a[k + i])
        radius += centre[k + i] * larger(-box.a[i], box.a[k + i])
    if lo >= box.spline.cells or larger(by_x, by_a) >= radius:
        rising[node] = True
    elif span > 1:
        rising[node] = (mark_nodes(box, rising, 2 * node, lo, span // 2)
                        & mark_nodes(box, rising, 2 * node + 1, lo + span // 2, span // 2))
    return rising[node]


cdef void try_rows(const Spline* spline, const unsigned char* rising, const double* a,
                   const int* rows, int count, int node, unsigned char* rises) noexcept nogil:
    """Clear `rises` for those of a batch's rows that may fall under a node."""
    cdef int doubtful[BATCH]
    cdef int i, left = 0
    if rising[node]:
        return
    for i in range(count):
        doubtful[left] = rows[i]
        left += rises[rows[i]] & (direction(spline, a + spline.k * rows[i], node) < 1)
    if node >= spline.leaves:
        for i in range(left):
            rises[doubtful[i]] = False
    elif left:
        try_rows(spline, rising, a, doubtful, left, 2 * node, rises)
        try_rows(spline, rising, a, doubtful, left, 2 * node + 1, rises)


cdef void certify(const Spline* spline, Rows x, const double* coef, const double* a,
                  double* a_box, unsigned char* rising, unsigned char* rises) noexcept nogil:
    """Mark the nodes where Q rises for every row, and the rows where it rises throughout.

    `a` is x' coef, and `a_box` bounds it. Each test is tighter than the one before, and dearer.
    """
    cdef Box box = Box(spline, x.p, coef, &x.box[0, 0], a_box)
    cdef Py_ssize_t part, first
    cdef int rows[BATCH]
    # Quantiles mostly cross in a tail, so the end cells come before the whole.
    cdef int[3] nodes = [spline.leaves, spline.leaves + spline.cells - 1, 1]
    cdef int i
    memset(rises, True, x.n)
    if mark_nodes(&box, rising, 1, 0, spline.leaves):
        return
    column_ranges(a, x.n, spline.k, a_box, a_box + spline.k)
    if mark_nodes(&box, rising, 1, 0, spline.leaves):
        return
    for i in range(BATCH):
        rows[i] = i
    for part in range(batches(x.n)):
        first = part * BATCH
        for i in range(3):
            try_rows(spline, rising, a + first * spline.k, rows, min(BATCH, x.n - first), nodes[i],
                     rises + first)
