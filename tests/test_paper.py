"""A quick slice of the Monte Carlo studies in benchmarks/."""

import bias_study
import numpy as np
import pytest
import replicate_paper

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("number", [1, 2])
def test_a_slice_of_table_1(number):
    cell = (number, 150, 5)
    table = replicate_paper.beside_published(cell, replicate_paper.estimation(cell, 100))
    assert set(table.table) == {"1", "C1a"}
    checked = table[table.statistic != "se"]
    assert checked.agrees.all(), checked[~checked.agrees]


def test_the_other_tables_line_up_with_the_published_ones():
    cell, samples = (1, 150, 5), 60
    rows = replicate_paper.selection(cell, 30) + replicate_paper.fit_test(cell, samples, 19)
    table = replicate_paper.beside_published(cell, rows)
    assert len(table) == len(rows) == 10
    size, power = (table[table.statistic == name] for name in ("size", "power"))
    # The errors are those of the published shares, so a wrong share cannot widen its own limit.
    for part in (size, power):
        error = np.sqrt(part.published * (1 - part.published) * (1 / samples + 1 / 1000))
        assert ((part.ours - part.published).abs() <= 3 * error).all(), part


def test_the_correction_restores_coverage_at_three_rows():
    table = bias_study.study("independent", 2, 3, 40, methods="none simulation")
    assert table.coverage["none", "beta1(0.2)"] < 0.2
    corrected = table.loc["simulation"]
    assert corrected.coverage.mean() > 0.9
    assert 0.85 < (corrected.se / corrected.sd).mean() < 1.2
    assert ((corrected.bias / corrected.sd).abs() < 0.25 + 3 / np.sqrt(40)).all()


def test_serial_dependence_restores_coverage():
    table = bias_study.study("rho 0.5", 2, 5, 40, methods="none ar1")
    assert table.coverage["none"].min() < 0.3
    corrected = table.loc["ar1"]
    # Errors that were a third too small would cover 81%. The mean is over 17 intervals a sample.
    assert corrected.coverage.mean() > 0.9
    assert 0.85 < (corrected.se / corrected.sd).mean() < 1.2
    assert ((corrected.bias / corrected.sd).abs() < 0.25 + 3 / np.sqrt(40)).all()
