# The Hessian's sum over rows: the dense columns' part by BLAS, and the others' entry by entry.

@cython.final
cdef class Gram:
    """A sum of w x x' (x) h, for k by k matrices h: their lower triangles, if `symmetric`."""

    cdef Rows x
    cdef int k, kk, pp
    cdef bint symmetric
    cdef double* h         # (BATCH, kk) for the rows to be added next
    cdef double* xx        # (pp, BATCH) their dense columns' weighted x x', lower triangle
    cdef double* packed    # (p (p + 1) / 2, kk) the sum so far

    def __cinit__(self, Rows x not None, int k, bint symmetric):
        require(1 <= k <= 1024, "k must be from 1 to 1024")
        self.x, self.k, self.symmetric = x, k, symmetric
        self.kk, self.pp = triangle(k, 0) if symmetric else k * k, triangle(x.full, 0)
        self.xx = <double*> malloc(sizeof(double) * BATCH * (self.pp + self.kk))
        self.packed = <double*> calloc(triangle(x.p, 0) * self.kk, sizeof(double))
        if not (self.xx and self.packed):
            raise MemoryError()
        self.h = self.xx + BATCH * self.pp

    def __dealloc__(self):
        free(self.xx)
        free(self.packed)

    cdef void add(self, Py_ssize_t first, Py_ssize_t count, const double* w) noexcept nogil:
        """Add a batch of rows, once `h` is filled. `w` starts at the first of them."""
        cdef Py_ssize_t i, j, row, full = self.x.full
        cdef const double* x = &self.x.dense[first, 0]
        cdef double* xx = self.xx
        cdef double wx[BATCH]
        for i in range(full):
            for row in range(count):
                wx[row] = w[row] * x[row * full + i]
            for j in range(i + 1):
                for row in range(count):
                    xx[row] = wx[row] * x[row * full + j]
                xx += count
        gemm(self.kk, self.pp, count, self.h, self.xx, 1, self.packed)
        for row in range(count * self.x.sparse):
            self.add_sparse(first + row, w[row], self.h + row * self.kk)

    cdef void add_sparse(self, Py_ssize_t row, double weight, const double* h) noexcept nogil:
        """Add each sparse entry's products with the entries up to it."""
        cdef Py_ssize_t i, j, full = self.x.full, first = self.x.starts[row]
        cdef double wx
        cdef double* out
        for i in range(first, self.x.starts[row + 1]):
            wx = weight * self.x.values[i]
            out = self.packed + triangle(full + self.x.columns[i], 0) * self.kk
            add_outer(wx, &self.x.dense[row, 0], full, h, self.kk, out)
            for j in range(first, i + 1):
                add_scaled(wx * self.x.values[j], h, self.kk,
                           out + (full + self.x.columns[j]) * self.kk)

    cdef void write(self, double* out, Py_ssize_t stride) noexcept nogil:
        """Unpack the sum, and start a new one."""
        cdef Py_ssize_t a, b, i, j, k = self.k
        cdef const double* h
        for a in range(self.x.p):
            for b in range(self.x.p):
                h = self.packed + triangle(a, b) * self.kk
                for i in range(k):
                    for j in range(k):
                        out[(a * k + i) * stride + b * k + j] = h[
                            triangle(i, j) if self.symmetric else i * k + j
                        ]
        memset(self.packed, 0, sizeof(double) * triangle(self.x.p, 0) * self.kk)
