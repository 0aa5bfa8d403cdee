"""Arrays, tables and labelled data as arguments."""

import json
import sys
from collections import namedtuple

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from pyroda import DataError, PyrodaWarning
from pyroda.data import pad_readings
from pyroda.data.conversion import convert
from pyroda.results.labels import Labels

pytestmark = pytest.mark.filterwarnings("error::pyroda.PyrodaWarning")
NAN = float("nan")
KALMAN = pyroda.KalmanFilter(compile=False)


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


@pytest.fixture
def xr():
    return pytest.importorskip("xarray")


def walk(y, *unused):
    def init():
        return pyro.sample("x", dist.Normal(torch.zeros(y.shape[1:]), 5.0).to_event(y.dim() - 1))

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(x, 1.0).to_event(x.dim()))
        pyro.sample("y", dist.Normal(x, 2.0).to_event(x.dim()), obs=y_t)
        return x

    return pyroda.scan(step, init, y)


def converted(*args):
    return convert(args, {})[0]


def on(index):
    return pytest.importorskip("pandas").Series(np.arange(len(index), dtype=float), index)


def labels_of(*args):
    """The labels of some data, after a trip through JSON."""
    labels = Labels(convert(args, {})[2].times)
    return Labels.decode(json.loads(json.dumps(labels.encode(), allow_nan=False)))


def assert_same(found, expected, dtype=torch.float64):
    torch.testing.assert_close(found, torch.tensor(expected, dtype=dtype), equal_nan=True)


@pytest.mark.parametrize(
    "data, expected, dtype",
    [
        (np.array([2.0, 0, 1])[::-2], [1, 2], torch.float64),
        (np.array([1, 2], ">f4"), [1, 2], torch.float32),
        (np.broadcast_to(1.0, 2), [1, 1], torch.float64),
        (np.array([1, 2], np.uint8), [1, 2], torch.int64),
        (np.array([True, False]), [True, False], torch.bool),
        (np.array([1j], np.complex64), [1j], torch.complex64),
        (np.array([1, None, 2.5]), [1, NAN, 2.5], torch.float64),
        (np.ma.masked_equal([1, -99], -99), [1, NAN], torch.float64),
        (np.ma.masked_equal(np.float32([1, -99]), -99), [1, NAN], torch.float32),
        ([1, None, np.ma.masked], [1, NAN, NAN], torch.float64),
        ([None], [NAN], torch.float64),
        ([[1, 2], None, [None, 3.5]], [[1, 2], [NAN, NAN], [NAN, 3.5]], torch.float64),
        ([np.float32([1]), np.ma.array(np.float32([2]), mask=True)], [[1], [NAN]], torch.float32),
    ],
)
def test_arrays_and_lists(data, expected, dtype):
    assert_same(converted(data)[0], expected, dtype)


def test_the_model_gets_a_copy():
    data = np.ones(3)
    converted(data)[0].zero_()
    assert data.sum() == 3


def test_lists_follow_the_precision_of_other_data():
    assert converted([0.5, None], np.float32([1]))[0].dtype == torch.float32
    assert converted([0.5, None], np.float64([1]))[0].dtype == torch.float64


def test_what_is_not_data_is_untouched():
    others = (1, "a", ["a", "b"], np.array(["a"]), len, np, (3, 4), [torch.ones(2)], [], {"a": 1})
    assert all(new is old for new, old in zip(converted(*others), others, strict=True))


def test_nested_data():
    pair = namedtuple("pair", "y size")
    _, kwargs, _ = convert((), {"data": {"inner": pair(np.ones(2), 3)}})
    assert_same(kwargs["data"]["inner"].y, [1, 1])
    assert kwargs["data"]["inner"].size == 3


def test_arrays_need_no_optional_package(monkeypatch):
    for package in ("pandas", "xarray"):
        monkeypatch.setitem(sys.modules, package, None)
    assert_same(converted([1, None], len)[0], [1, NAN])


def test_nullable_columns(pd):
    table = pd.DataFrame(
        {
            "a": pd.array([1, None], "Int64"),
            "b": pd.array([None, 2], "Float32"),
            "c": pd.array([True, None], "boolean"),
            "d": [pd.NA, 4],
        }
    )
    assert_same(converted(table)[0], [[1, NAN, 1, NAN], [NAN, 2, NAN, 4]], torch.float32)


def test_bad_tables(pd):
    days = pd.date_range("2020-01-01", periods=3)
    cases = {
        "'n/a' in column 'flow'.* index 1": pd.DataFrame({"a": 1.0, "flow": ["1", "n/a", "3"]}),
        "'-' in argument 1 at row 1": [1.0, "-", 2.0],
        "dates or durations in column 'when'": pd.DataFrame(
            {"when": days, "until": days, "a": 1.0}
        ),
        "2020-01-02 is repeated": on(days[[0, 1, 1]]),
        "2020-01-02 comes after 2020-01-03": on(days[[0, 2, 1]]),
        "2020-01-01 comes after 2020-01-02": on(["2020-01-02", "2020-01-01"]),
        "1871 comes after 1872": on([1872, 1871, 1873]),
        "row 1 .* missing": on(pd.DatetimeIndex(["2020-01-01", None])),
        "Transpose": on(days).to_frame().T,
        "unstack": on(pd.MultiIndex.from_product([days, ["a", "b"]])),
    }
    for message, data in cases.items():
        with pytest.raises(DataError, match=message):
            converted(data)


def test_labels_must_agree(pd):
    days = pd.date_range("2020-01-01", periods=5)
    y = pd.DataFrame(1.0, days[:4], ["a", "b"])
    for other in (on(days[1:]), on(days), on(days[:4].tz_localize("UTC")), on([1, 2, 3, 4])):
        with pytest.raises(DataError, match="disagree"):
            converted(y, other)
    with pytest.raises(DataError, match="disagree"):
        converted(on(range(5)).iloc[1:], on(range(5)).iloc[:-1])
    with pytest.raises(DataError, match="different orders"):
        converted(y, pd.Series({"b": 1.0, "a": 2.0}))
    assert len(labels_of(y, on(days[:4].as_unit("s"))).time) == 4


def test_tables_without_time_pass(pd):
    ids = [105, 101, 230]
    y = pd.DataFrame(1.0, pd.date_range("2020", periods=3), ids)
    tables = pd.DataFrame(np.eye(3), ids, ids), pd.DataFrame({"lat": 1.0, "lon": 2.0}, ids)
    assert (KALMAN.run(walk, y, *tables, on(range(1, 13))).time == y.index).all()
    assert KALMAN.run(walk, np.ones((2, 3)), *tables).time is None


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "+05:30"])
@pytest.mark.parametrize("freq", ["100ms", "h", "D", "W", "MS", "ME", "QE", "YS", "YE"])
def test_calendar_frequencies_are_even_and_continue(pd, freq, zone):
    index = pd.date_range("2020-03-20", periods=30, freq=freq, tz=zone)
    utc = index.tz_convert(None) if zone else index
    for split in (1, 3, 20):
        past = labels_of(on(index[:split]))
        assert (past.future(30 - split).time == utc[split:]).all()
    labels = labels_of(on(list(index[:1])))
    for row in range(1, 14):
        labels = labels_of(on([index[row]])).following(labels)
    with pytest.warns(PyrodaWarning, match="unevenly"):
        labels_of(on(index[15:16])).following(labels)


def test_other_even_axes(pd):
    starts = pd.date_range("2019-01-01", periods=21, freq="MS")
    middles = starts[:-1] + (starts[1:] - starts[:-1]) / 2
    assert (labels_of(on(middles[:14])).future(6).time == middles[14:]).all()
    assert len(labels_of(on(middles.floor("D"))).future(1).time) == 1
    assert labels_of(on(starts[:2].to_period("M"))).future(1).time[0] == starts[2]
    assert labels_of(on([1871, 1872])).future(2).time.tolist() == [1873, 1874]
    tenths = np.float32(1000 + 0.1 * np.arange(50))
    assert labels_of(on(tenths)).future(1).time == pytest.approx([1005.0], abs=1e-3)


def test_uneven_gaps_warn_unless_the_steps_are_passed(pd):
    y = on(pd.date_range("2020", periods=9, freq="MS")).drop(pd.Timestamp("2020-05-01"))
    for others in ((), (torch.ones(8),)):
        with pytest.warns(PyrodaWarning, match="2020-04-01 to 2020-06-01.*1 month.*asfreq"):
            converted(y, *others)
    with pytest.warns(PyrodaWarning, match="from 1 to 3"):
        converted(pd.Series([1, 2, NAN, 4, 5]).dropna())
    with pytest.warns(PyrodaWarning, match="from 1 to 3"):
        KALMAN.run(walk, on(pd.Index([0, 1, 3, 4], name="sample")))
    with pytest.warns(PyrodaWarning, match="could be '%d %m %Y' or '%m %d %Y'"):
        KALMAN.run(walk, on(["01/02/2020", "02/02/2020"]))
    steps = np.diff(y.index.values, prepend=y.index.values[0]) / np.timedelta64(1, "h")
    assert labels_of(y, steps).future(1).time is None


def test_a_run_equals_that_on_tensors_and_resumes(pd):
    y = pd.Series([1, None, 3, 2, 4], pd.date_range("2020", periods=5), "Int64")
    expected = KALMAN.run(walk, torch.tensor([1, NAN, 3, 2, 4]))["x"].mean
    past = KALMAN.run(walk, y[:3])
    resumed = KALMAN.resume(past, walk, y[3:])
    torch.testing.assert_close(torch.cat([past["x"].mean, resumed["x"].mean]), expected)
    assert (resumed.time == y.index[3:]).all()
    assert (past.forecast(2).time == y.index[3:]).all()
    with pytest.raises(DataError, match="already reach 2020-01-03"):
        KALMAN.resume(past, walk, y[2:])


def test_resuming_with_columns_in_another_order(pd):
    y = pd.DataFrame({"a": 1.0, "b": 2.0}, pd.date_range("2020", periods=4))
    with pytest.raises(DataError, match="different orders"):
        KALMAN.resume(KALMAN.run(walk, y[:2]), walk, y[2:][["b", "a"]])


def test_observations_rather_than_covariates_label_the_sites(pd):
    y, u = pd.DataFrame({"a": [1.0, 2, 3], "b": 2.0}), pd.DataFrame({"c": [0.0] * 3, "d": 1.0})
    labels = KALMAN.run(lambda u, y: walk(y), u, y)._labels
    assert labels.coords[labels.dims["x"][0]].tolist() == ["a", "b"]
    assert not KALMAN.run(lambda u, y: walk(y), u, y.to_numpy())._labels.dims
    assert not KALMAN.run(lambda u, y: walk(y + 1), u, y)._labels.dims


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
@pytest.mark.parametrize("freq", ["D", "MS"])
def test_grids_with_time_last_in_any_calendar(xr, calendar, freq):
    pytest.importorskip("cftime")
    time = xr.date_range("2020-02-25", periods=8, freq=freq, calendar=calendar, use_cftime=True)
    coords = {"lat": [10.0, 20.0], "lon": [1, 2, 3], "time": time[:5]}
    data = xr.DataArray(np.arange(30.0).reshape(2, 3, 5), coords)
    assert_same(converted(data)[0], data.values.transpose(2, 0, 1))
    labels = Labels.decode(json.loads(json.dumps(KALMAN.run(walk, data)._labels.encode())))
    assert labels.dims["x"] == ("lat", "lon")
    assert labels.coords["lat"].tolist() == [10, 20]
    assert list(labels.future(3).time) == list(time[5:])


def test_undecoded_fill_values(xr):
    with pytest.raises(DataError, match="fill value"):
        converted(xr.DataArray([1.0, -999], dims="time", attrs={"_FillValue": -999}))


def test_the_encoded_form_is_stable():
    encoded = {
        "time": {
            "kind": "date",
            "unit": "s",
            "range": [0, 86400, 2],
            "frequency": ["fixed", 86400],
        },
        "dims": {"x": ["column", None]},
        "coords": {"column": {"dtype": "str", "values": ["a"]}},
    }
    labels = Labels.decode(encoded)
    assert labels.encode() == encoded
    assert labels.first(1).future(1).time[0] == np.datetime64("1970-01-02")
    assert Labels.decode(Labels().encode()).time is None


@pytest.fixture
def table(pd):
    time = pd.to_datetime(["2020-01-05", "2020-01-01", "2020-01-02", "2020-01-01"])
    return pd.DataFrame({"time": time, "place": list("abab"), "value": [4.0, 1, 3, 2], "z": 7.0})


def test_padding(table):
    observations = pad_readings(table, order=["b", "a"], unit="12h", start="2019-12-31")
    values, places, steps = converted(*observations)
    assert_same(values, [[1, 2], [3, NAN], [4, NAN]])
    assert_same(places, [[0, 0], [1, 1], [1, 1]], torch.int64)
    assert_same(steps, [2, 2, 6])
    assert pad_readings(table, place=["z", "value"]).places[0].tolist() == [[7, 1], [7, 2]]
    with pytest.warns(PyrodaWarning, match="uneven"):
        converted(observations.values, observations.places)


def test_padded_updates_check_their_first_step(table):
    past = labels_of(*pad_readings(table[1:], place="z"))
    labels_of(*pad_readings(table[:1], place="z", start=past.time[-1])).following(past)
    later = table.assign(time=table.time + np.timedelta64(30, "D"))
    with pytest.warns(PyrodaWarning, match="first time step"):
        Labels(convert(pad_readings(later, place="z"), {})[2].times).following(past)


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "order="),
        ({"order": ["a"]}, "'b' is not in order"),
        ({"place": "site"}, "no columns named 'site'"),
        ({"place": "z", "unit": 6}, "duration"),
        ({"place": "z", "start": "2021"}, "after the first"),
    ],
)
def test_bad_padding(table, options, message):
    with pytest.raises(DataError, match=message):
        pad_readings(table, **options)
