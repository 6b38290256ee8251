"""Data as users have them: the clean frame's fit, or a message that names the cause."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import MissingDataError, SpecificationWarning
from support import assert_same_fit, fit, model, small_panel

import qrcm_sm as qr

# The weighted fit has one row's scale at zero, which makes agreement the harder to reach.
pytestmark = pytest.mark.filterwarnings("ignore:The level-1 scale is estimated at zero")
CLEAN = small_panel()
FORMULA = "y ~ center(x) + t + site + flag"
BUILDERS = {
    "iqrL": lambda data, **options: model(data, FORMULA + " | z", weights="w", **options),
    "iqr": lambda data, **options: qr.iqr(
        FORMULA, data, bu="u", groups="id", weights="w", **options
    ),
}
either = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def through(write, read, **options):
    def convert(data):
        file = io.BytesIO()
        getattr(data, write)(file, **options)
        return read(io.BytesIO(file.getvalue()))

    return convert


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "unsigned arrow": lambda d: d.astype(dict.fromkeys(["id", "t", "w"], "uint32[pyarrow]")),
    "object": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(x=[decimal.Decimal(x) for x in d.x]),
    "categorical": lambda d: d.astype({"id": "category", "site": pd.CategoricalDtype([*"qabc"])}),
    "sparse": lambda d: d.astype({"x": pd.SparseDtype(float, 0)}),
    "polars": pl.from_pandas,
    "lazy polars": lambda d: pl.from_pandas(d).lazy(),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "records": lambda d: d.to_records(index=False),
    "duplicate index": lambda d: d.set_axis(np.arange(len(d)) // 2),
    "entity and time": lambda d: d.set_index(["id", "t"]),
    "csv": through("to_csv", pd.read_csv),
    "stata": through("to_stata", pd.read_stata),
    "excel": through("to_excel", pd.read_excel, engine="openpyxl"),
}


def with_holes(data):
    """Add rows that each lack one value, and would change the fit if they were kept."""
    names = ["y", "x", "t", "site", "flag", "id", "w"]
    extra = data[: len(names)].assign(x=50.0, site="only here")
    holes = [extra[place : place + 1].drop(columns=name) for place, name in enumerate(names)]
    return pd.concat([*holes, data], ignore_index=True)[data.columns]


@either
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_same_table(build, form):
    res, clean = build(FORMS[form](CLEAN)).fit(), build(CLEAN).fit()
    assert_same_fit(res, clean)
    assert_allclose(res.predict(FORMS[form](CLEAN)), clean.predict(), atol=1e-5)


@either
@pytest.mark.parametrize("form", ["nullable", "arrow", "object", "polars", "dict", "csv", "excel"])
def test_one_mask_drops_a_row_everywhere(build, form):
    res = build(FORMS[form](with_holes(CLEAN))).fit()
    assert_same_fit(res, build(CLEAN).fit())
    assert list(res.u.index) == list(range(7, 207))
    assert "7 rows dropped for missing values" in res.summary().as_text()


def test_statas_missing_text_is_missing():
    holed = FORMS["stata"](CLEAN.assign(site=CLEAN.site.astype(object).mask(CLEAN.index < 4, None)))
    assert_same_fit(fit(holed, "y ~ site"), fit(CLEAN[4:], "y ~ site"))


def test_statas_codes_for_missing_numbers_are_missing():
    holed, file = with_holes(CLEAN).astype({"flag": float}), io.BytesIO()
    holed.assign(site=holed.site.fillna("")).to_stata(file)
    data = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    assert_same_fit(BUILDERS["iqrL"](data).fit(), BUILDERS["iqrL"](CLEAN).fit())


def test_a_measurement_with_one_labelled_code_warns():
    ages, file = CLEAN.assign(age=20 + CLEAN.index % 6), io.BytesIO()
    ages.to_stata(file, value_labels={"age": {25: "Refused"}})
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(SpecificationWarning, match="categories of 'age' are numbers.*'Refused'"):
        model(data, "y ~ age")
    assert len(model(data, "y ~ C(age)").exog_names) == 6


@pytest.mark.parametrize("name", ["y", "x", "w"])
def test_a_row_of_units_is_named(name):
    header, rows = CLEAN.to_csv(index=False).split("\n", 1)
    units = ",".join("mg/l" if column == name else "" for column in CLEAN)
    data = pd.read_csv(io.StringIO(f"{header}\n{units}\n{rows}"))
    with pytest.raises(qr.InputError, match=f"'{name}' holds numbers as text, such as 'mg/l'"):
        model(data, weights="w")
    with pytest.raises(qr.InputError, match="such as 'mg/l'"):
        qr.QRCM(data.y, data[["x", "w"]])


def test_several_columns_make_one_key():
    data = CLEAN.assign(house=(CLEAN.id // 3).mask(CLEAN.id == 1), person=CLEAN.id % 3)
    res, clean = fit(data, groups=["house", "person"]), fit(CLEAN[5:])
    assert_same_fit(res, clean)
    assert res.effects.index.names == ["house", "person"]
    assert res.effects[2, 1] == pytest.approx(clean.effects[7])
    found = res.predict(data[::-1], which="subject")
    assert_allclose(found[clean.u.index], clean.fittedvalues)
    with pytest.raises(qr.InputError, match="Did you mean 'person'"):
        model(data, groups=["house", "persn"])


@pytest.mark.parametrize("name", ["y", "x", "z", "site", "id", "w"])
def test_missing_raise_names_the_column(name):
    holed = CLEAN.assign(**{name: CLEAN[name].mask(CLEAN.index == 3)})
    with pytest.raises(MissingDataError, match=f"'{name}' has 1 missing.*row 3"):
        BUILDERS["iqrL"](holed, missing="raise")


@either
@pytest.mark.parametrize("form", ["nullable", "arrow", "object"])
def test_an_incomplete_new_row_predicts_nan(build, form):
    res, new = (
        build(CLEAN).fit(),
        CLEAN[:4].assign(x=[0.1, np.nan, 0.3, 0.4], site=["a", "b", None, "c"]),
    )
    assert list(res.predict(FORMS[form](new)).isna()) == [False, True, True, False]
    assert res.get_prediction(new[1:3], [0.2, 0.8]).se.isna().all(axis=None)


def test_a_formula_may_fill_its_own_missing_values():
    holed = CLEAN.assign(x=CLEAN.x.mask(CLEAN.t == 0))
    assert_same_fit(fit(holed, "y ~ x.fillna(0)"), fit(holed.fillna(0), "y ~ x"))


@pytest.mark.parametrize(
    "index", [np.arange(200) // 2, pd.MultiIndex.from_frame(CLEAN[["id", "t"]])]
)
def test_outputs_keep_the_inputs_index_and_order(index):
    order = np.random.default_rng(0).permutation(200)
    shuffled = CLEAN.set_axis(index).iloc[order]
    res, clean = fit(shuffled), fit(CLEAN)
    for name in ("u", "fittedvalues", "resid"):
        assert getattr(res, name).index.equals(shuffled.index)
        assert_allclose(getattr(res, name), getattr(clean, name).to_numpy()[order], atol=1e-5)
    assert res.get_prediction(shuffled, [0.1, 0.9]).summary_frame().index.equals(shuffled.index)


GROUPS = {
    "array": CLEAN.id.to_numpy(),
    "list": list(CLEAN.id),
    "text": CLEAN.id.map("s{}".format),
    "float": CLEAN.id / 3,
    "huge": CLEAN.id.astype("uint64") + np.uint64(2**63),
    "reversed series": CLEAN.id[::-1],
    "categorical": pd.Categorical(CLEAN.id, categories=range(99, -1, -1)),
    "dates": pd.to_datetime(CLEAN.id, unit="D"),
    "mixed": [i if i % 2 else f"s{i}" for i in CLEAN.id],
    "two columns": pd.DataFrame({"a": CLEAN.id // 7, "b": (CLEAN.id % 7).map(str)}),
    "pairs": [(i // 7, i % 7) for i in CLEAN.id],
}


@pytest.mark.parametrize("kind", GROUPS)
def test_group_labels(kind):
    res, clean = fit(CLEAN, groups=GROUPS[kind]), fit(CLEAN)
    assert_same_fit(res, clean)
    found = res.predict(CLEAN, which="subject", groups=GROUPS[kind])
    assert_allclose(found, clean.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("subset", [CLEAN.id > 5, (CLEAN.id > 5)[::-1], "id > 5", range(25, 200)])
def test_subset_reaches_groups_and_weights(subset):
    res = fit(CLEAN, groups=CLEAN.id.to_numpy(), weights=CLEAN.w.to_numpy(), subset=subset)
    assert_same_fit(res, fit(CLEAN[25:], weights="w"))


def test_zero_weights_remove_rows():
    res = fit(CLEAN, weights=CLEAN.w * (CLEAN.index >= 7))
    assert_same_fit(res, fit(CLEAN[7:], weights="w"))
    assert "7 rows dropped for zero weight" in res.summary().as_text()


def changed(name, value):
    return CLEAN.assign(**{name: CLEAN[name].astype(object).mask(CLEAN.index == 3, value)})


@either
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed("x", "n/a"), "'x' holds numbers as text, such as 'n/a'"),
        (changed("t", "."), "'t' holds numbers as text, such as '.'"),
        (CLEAN.assign(t=CLEAN.t.map("{},5".format)), "'t' holds.*'0,5'.*decimal="),
        (CLEAN.assign(t=CLEAN.t.map("{}%".format)), "'t' holds.*'0%'"),
        (CLEAN.assign(t=CLEAN.t.map("${},000".format)), "'t' holds"),
        (CLEAN.assign(t=pd.to_datetime(CLEAN.t, unit="D")), "'t' must be numeric.*days"),
        (CLEAN.assign(t=pd.to_datetime(CLEAN.t, unit="D").dt.date), "'t' must be numeric.*days"),
        (changed("t", np.inf), "'t' is inf in row 3"),
        (changed("x", -np.inf), "'x' is -inf in row 3"),
        (CLEAN.drop(columns="t"), "'t'"),
        (CLEAN.assign(site=[[1]] * 200), "'site' holds lists"),
        (pd.concat([CLEAN, CLEAN.x], axis=1), "several columns named 'x'"),
        (CLEAN.to_numpy(), "must be a DataFrame"),
    ],
)
def test_bad_covariates_in_fit_and_predict(build, data, message):
    with pytest.raises(qr.InputError, match=message):
        build(data)
    with pytest.raises(qr.InputError, match=message):
        build(CLEAN).fit().predict(data)


@either
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed("y", "<0.1"), {}, "'y' holds numbers as text, such as '<0.1'"),
        (changed("y", np.inf), {}, "'y' is inf in row 3"),
        (changed("w", -1), {}, "'w' are negative in row 3"),
        (changed("w", np.inf), {}, "'w' is inf in row 3"),
        (CLEAN.assign(w=0), {}, "No rows are left"),
        (CLEAN.assign(x=np.nan), {}, "'x' is missing in 200 rows"),
        (CLEAN[:0], {}, "No rows are left"),
        (CLEAN.rename(columns={"id": "ID"}), {}, "Did you mean 'ID'"),
        (CLEAN, {"subset": [1, 1, 0]}, "without repeats"),
        (CLEAN, {"subset": [True, False]}, "one value for each of the 200 rows"),
        (CLEAN, {"missing": "omit"}, "'drop', 'raise'"),
    ],
)
def test_bad_rows(build, data, options, message):
    with pytest.raises(qr.InputError, match=message):
        build(data, **options)


def test_the_log_of_zero_names_a_row():
    with pytest.raises(qr.InputError, match=r"'log\(t\)' is -inf in row 0"):
        model(CLEAN, "y ~ log(t)")


def test_a_series_is_never_paired_by_position():
    with pytest.raises(qr.InputError, match=r"groups.to_numpy\(\)"):
        model(CLEAN, groups=CLEAN.id.set_axis(CLEAN.index + 1))


def test_labels_that_differ_by_a_space_warn():
    with pytest.warns(SpecificationWarning, match="'a', 'a '"):
        model(CLEAN.assign(site=CLEAN.site.replace("b", "a ")), "y ~ site")


def test_a_masked_value_is_missing():
    assert_same_fit(fit(CLEAN, groups=np.ma.masked_equal(CLEAN.id.to_numpy(), 1)), fit(CLEAN[5:]))


def test_categories_are_named_by_their_text():
    names = model(CLEAN.assign(band=pd.cut(CLEAN.x, [0, 0.5, 1])), "y ~ band").exog_names
    assert names == ["Intercept", "band[T.(0.5, 1.0]]"]


def test_a_spline_says_that_it_cannot_extrapolate():
    with pytest.raises(qr.InputError, match="outside the range.*lower_bound"):
        fit(CLEAN, "y ~ bs(x, df=3)").predict({"x": [2.0]})
