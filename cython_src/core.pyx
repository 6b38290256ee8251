"""Kernels on plain arrays: invert Q(u) = r, solve the effects, sum the derivatives.

The parts are included, not imported, so that the compiler can inline across them.
Constructors check shapes and values; the loops after them are unchecked and bounded.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, copysign, fabs, isfinite, sqrt
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm

include "vectors.pxi"
include "table.pxi"
include "rows.pxi"
include "roots.pxi"
include "batch.pxi"
include "loss.pxi"
include "censoring.pxi"
include "curves.pxi"
include "effects.pxi"
include "clusters.pxi"
include "splines.pxi"
