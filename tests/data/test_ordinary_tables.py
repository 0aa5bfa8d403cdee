"""One small table, saved as people save them: the clean result, or a message with the cause."""

import io
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support.chain import DATA, LAST_MEAN, chain
from tests.support.compare import assert_close

pd = pytest.importorskip("pandas")
MONTHS = pd.date_range("2020-08-01", periods=6, freq="MS")
DAYS = pd.date_range("2020-01-28", periods=6)
QUARTERS = pd.period_range("2019Q3", periods=6, freq="Q")
WEEKS = pd.date_range("2020-12-14", periods=6, freq="7D")
SPELLINGS = {
    form: list(dates.strftime(form))
    for dates, forms in [
        (MONTHS, ["%Y-%m", "%b %Y", "%B %Y", "%d %b %Y", "%Y%m", "%YM%m", "%m/%Y", "%Y %b"]),
        (DAYS, ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%B %d, %Y", "%d-%b-%y"]),
        (DAYS, ["%a, %d %b %Y", "%d/%m/%Y %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p"]),
        (QUARTERS, ["%YQ%q", "Q%q %Y", "%Y-Q%q"]),
        (WEEKS, ["%G-W%V", "Week %V %G"]),
    ]
    for form in forms
}


def run(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pyroda.PyrodaWarning)
        return pyroda.KalmanSmoother().run(chain(), data)


def assert_clean(posterior):
    assert_close(posterior["x"].mean[-1], LAST_MEAN, atol=1e-6)


def saved(labels=SPELLINGS["%b %Y"], **options):
    return pd.Series(DATA, pd.Index(labels, name="période"), name="y").to_csv(**options)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **{"index_col": 0} | options)


@pytest.mark.parametrize("labels", SPELLINGS.values(), ids=SPELLINGS)
def test_a_spelling_of_dates_is_time(labels):
    table = read(saved(labels))
    posterior = run(table)
    assert_clean(posterior)
    assert posterior.forecast(1).time[0] > posterior.time[-1]
    with pytest.raises(pyroda.DataError, match="not sorted") as refusal:
        run(table.iloc[::-1])
    key = pyroda.data.parse_times if "parse_times" in str(refusal.value) else None
    assert_clean(run(table.iloc[[3, 5, 0, 2, 1, 4]].sort_index(key=key)))


FILES = {
    "date column": (saved(), {"index_col": None}, None),
    "semicolons, read so": (saved(sep=";", decimal=","), {"sep": ";", "decimal": ","}, None),
    "semicolons": (saved(sep=";"), {}, "separator"),
    "tabs": (saved(sep="\t"), {}, "separator"),
    "tabs, no index": (saved(sep="\t"), {"index_col": None}, "separator"),
    "decimal commas": (saved(sep=";", decimal=","), {"sep": ";"}, "decimal=','"),
    "title row": ("Flow,monthly\n" + saved(), {}, "'y'|'période'"),
    "title row, skipped": ("Flow,monthly\n" + saved(), {"skiprows": 1}, None),
    "total under months": (saved() + "Total,5.6\n", {}, "'Total'"),
    "total under years": (saved(range(2015, 2021)) + "Total,5.6\n", {}, "'Total'"),
    "total beside dates": (saved() + "Total,5.6\n", {"index_col": None}, "'Total'"),
    "total under words": (saved(list("abcdef")) + "Total,5.6\n", {}, "'Total'"),
    "source note": (saved() + "Source: the gauge,\n", {}, "Source"),
    "saved index": (pd.DataFrame({"y": DATA}).to_csv(), {"index_col": None}, "index_col=0"),
    "day or month first": (saved([f"01/0{n}/2020" for n in range(1, 7)]), {}, "could be '%d %m"),
    "newest first, in doubt": (
        saved([f"01/0{n}/2020" for n in range(6, 0, -1)]),
        {},
        "not be in order",
    ),
    "months, newest first": (saved(["Jun", "May", "Apr", "Mar", "Feb", "Jan"]), {}, "backwards"),
    "numbered, newest first": (saved([f"day {n}" for n in range(12, 6, -1)]), {}, "backwards"),
    "another language": (
        saved([f"{m} 2020" for m in ("janv", "févr", "mars", "avr", "mai", "juin")]),
        {},
        "looks like dates",
    ),
}


@pytest.mark.parametrize(("text", "options", "cause"), FILES.values(), ids=FILES)
def test_a_file_runs_clean_or_names_its_fault(text, options, cause):
    if cause is None:
        assert_clean(run(read(text, **options)))
    else:
        with pytest.raises((pyroda.DataError, pyroda.PyrodaWarning), match=cause):
            run(read(text, **options))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16"])
def test_encodings(encoding):
    assert_clean(run(pd.read_csv(io.BytesIO(saved().encode(encoding)), encoding=encoding)))


def test_row_numbers_left_by_sorting_are_no_times():
    table = pd.DataFrame({"date": MONTHS, "y": DATA}).iloc[::-1].reset_index(drop=True)
    posterior = run(table.sort_values("date")["y"])
    assert_clean(posterior)
    assert posterior.time is None
    with pytest.raises(pyroda.DataError, match="only one was sorted"):
        pyroda.KalmanFilter().run(
            lambda y, u: chain()(y), table.sort_values("date")["y"], table["y"]
        )


@pytest.mark.parametrize("keys", [["a", "b"], [1, 2]])
def test_stacked_series_are_refused(keys):
    with pytest.raises(pyroda.DataError, match="stacked: level 0"):
        run(pd.concat([pd.Series(DATA)] * 2, keys=keys))


def test_business_days_are_even_and_go_on(tmp_path):
    days = pd.DatetimeIndex(list(pd.bdate_range("2024-01-04", periods=8)))
    posterior = run(pd.Series(DATA, days[:6]))
    assert list(posterior.forecast(2).time) == list(days[6:].to_numpy())
    with pytest.warns(pyroda.PyrodaWarning, match="1 business day is usual"):
        pyroda.KalmanFilter().run(chain(), pd.Series(np.arange(7.0), days.delete(4)))


def regression(y, u):
    def step(x, row):
        x = pyro.sample("x", dist.Normal(x + row[1] @ torch.tensor([1.0, -2.0]), 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=row[0])
        return x

    pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), (y, u))


def test_columns_are_held_to_their_names_between_calls(tmp_path):
    engine, u = pyroda.KalmanFilter(), pd.DataFrame({"a": [1.0, 0.0], "b": [0.0, 3.0]})
    first = engine.run(regression, [1.0, 2.0], u)
    first.save(tmp_path / "first")
    for carry_on in (
        lambda u: first.forecast(2, None, u),
        lambda u: engine.resume(pyroda.load(tmp_path / "first"), regression, [1.0, 2.0], u),
        lambda u: engine.stream(first, regression, [1.0, 2.0], u).update((1.0, u.iloc[0])),
    ):
        carry_on(u)
        with pytest.raises(pyroda.DataError, match="different orders"):
            carry_on(u[["b", "a"]])
    with pytest.raises(pyroda.DataError, match="different orders"):
        engine.stream(regression, [1.0, 2.0], u).update((1.0, u.iloc[0][["b", "a"]]))


@pytest.mark.parametrize("dtype", [bool, int])
@pytest.mark.parametrize(
    "engine", [pyroda.KalmanFilter(), pyroda.EnKF(9, seed=0), pyroda.MAP()], ids=repr
)
def test_dummies_serve_as_covariates(engine, dtype):
    u = pd.get_dummies(pd.Series(list("abbaba")), dtype=dtype)
    found, expected = (engine.run(regression, list(DATA), own) for own in (u, u.astype(float)))
    assert_close(found["x"].mean, expected["x"].mean)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_columnar_tables(library):
    module, columns = pytest.importorskip(library), {"day": list(DAYS.date), "y": list(DATA)}
    table = module.DataFrame(columns) if library == "polars" else module.table(columns)
    assert_clean(run(table["y"]))
    assert_clean(run(table))
    with pytest.raises(pyroda.DataError, match="not sorted"):
        run(table.take([5, 4, 3, 2, 1, 0]) if library == "pyarrow" else table.reverse())


@pytest.mark.parametrize(
    ("index", "first"),
    [
        (pd.Index([f"01 Jan {year}" for year in range(66, 72)]), "1966-01-01"),
        (pd.Index(range(202001, 202007), name="week"), "2019-12-30"),
        (pd.Index(["102020", "112020", "122020", "012021", "022021", "032021"]), "2020-10-01"),
    ],
)
def test_years_and_codes_get_the_dates_that_are_meant(index, first):
    assert run(pd.Series(DATA, index)).time[0] == np.datetime64(first)


def test_a_stream_checks_the_time_on_a_row():
    table = pd.DataFrame({"y": DATA}, DAYS)
    stream = pyroda.KalmanFilter().stream(chain(), table[:3])
    stream.update(table.iloc[3])
    with pytest.raises(pyroda.DataError, match="already reach 2020-01-31"):
        stream.update(table.iloc[3])
    with pytest.warns(pyroda.PyrodaWarning, match="unevenly"):
        stream.update(table.iloc[5])
    stream.update(next(table.itertuples(index=False)))
    assert stream.posterior.time == np.datetime64("2020-02-03")
