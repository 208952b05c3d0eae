"""Seeded properties of the parsers."""

import pandas as pd
import pytest
from fuzzing import PARSERS, is_accepted
from hypothesis import given, settings
from hypothesis import strategies as st

import drsls_pyomo as drsls
from drsls_pyomo.data import cells

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("parser", PARSERS, ids=lambda parser: parser.__name__)
@pytest.mark.slow
def test_damaged_input_is_read_or_refused_by_name(tmp_path, parser):
    assert sum(is_accepted(parser, seed, tmp_path) for seed in range(60)) >= 3


@quick
@given(st.floats(-1e12, 1e12), st.sampled_from(["{!r}", "{:.17E}", "{:,.4f}", " {:+.3f} "]))
def test_a_written_number_is_read_back_under_either_mark(value, form):
    text = form.format(value)
    wanted = float(text.replace(",", ""))
    assert cells.number(text, ".") == wanted == cells.number(text.translate({44: ".", 46: ","}), ",")


@quick
@given(
    st.datetimes(pd.Timestamp("2001-01-01").to_pydatetime(), pd.Timestamp("2040-01-01").to_pydatetime()),
    st.integers(1, 3000),
    st.sampled_from(["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S", "%Y%m%d%H%M%S", "%H:%M:%S", "%d-%b-%Y %I:%M:%S %p"]),
)
def test_an_even_clock_is_one_run_with_its_step(start, seconds, form):
    times = pd.date_range(start, periods=25, freq=f"{seconds}s").strftime(form)
    data = drsls.read_logs(pd.DataFrame({"t": times, "y": range(25), "u": 1}), states=["y"], inputs=["u"], time="t")
    assert (data.values[:, 0].tolist(), data.lengths.tolist(), data.step) == (list(range(25)), [25], seconds)
