"""A panel with a staggered policy, and short ways to fit it and read its effects."""

import numpy as np
import pandas as pd

import qrcm_sm as qr

Q = np.array([0.1, 0.5, 0.9])


def adopters(subjects=1000, seed=0, periods=8, starts=(3, 5, np.inf)):
    """The policy does nothing. Adopters have a higher trait x, and z varies by row."""
    rng, (i, t) = np.random.default_rng(seed), np.indices((subjects, periods)).reshape(2, -1)
    start, (level, x, own) = np.resize(starts, subjects)[i], rng.normal(size=(3, subjects))[:, i]
    columns = {"id": i, "t": t, "start": start, "d": 1.0 * (t >= start), "level": level, "own": own}
    columns |= {"x": x + 0.55 * np.isfinite(start), "region": rng.integers(4, size=subjects)[i]}
    data = pd.DataFrame(columns).assign(z=rng.normal(size=len(t)), error=rng.normal(size=len(t)))
    return data.assign(f=data.region % 2, y=level + 0.1 * t + data.error)


def equal_levels(data):
    """The cohorts' levels do not differ even by chance."""
    return data.assign(level=data.level - data.groupby("start")["level"].transform("mean"))


def fit(data, formula="y ~ 1", groups="id", options=None, **model):
    return qr.did(formula, data, groups, time="t", adoption="start", **model).fit(**options or {})


def effects(res, q=Q, by=None, which="population", **options):
    return res.att(q, by, which, **options).summary_frame()


def words(report):
    return " ".join(report.as_text().split())
