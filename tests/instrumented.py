"""The data and the two models that the tests of instruments share."""

import numpy as np
import pandas as pd
from instruments_study import Design

import qrcm_sm as qr

DATA = Design(60, 6, binary=False).draw(np.random.default_rng(0))
DATA = DATA.assign(w=1 + DATA.index % 3, t=DATA.index % 6, state=DATA.id // 2)
DATA = DATA.assign(k=pd.qcut(DATA.z1, 3, list("abc")).astype(str), firm=DATA.index * 7 % 11)
FORMULA = "y ~ x + [d ~ z1 + z2]"


def cross_section(formula=FORMULA, data=DATA, **options):
    return qr.iqr(formula, data, **{"bu": "qnorm(u)", **options})


def panel(formula=FORMULA, data=DATA, **options):
    return qr.iqrL(formula, data, "id", **{"bu": "qnorm(u)", "cv": None, **options})
