"""Results as xarray datasets, NetCDF files and ArviZ objects."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.data.test_data_in import walk

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("ignore::pyroda.PyrodaWarning")

DAYS = pd.date_range("2021-03-26", periods=4, tz="Europe/Berlin")
TABLE = pd.DataFrame({"north": [1, np.nan, 2, 1], "süd": [0.0, 1, 2, 3]}, DAYS)
EAGER = {"compile": False}
CHAINS = {"num_samples": 8, "warmup_steps": 4, "num_chains": 2, "seed": 0, **EAGER}


def drifting(y):
    drift = pyro.sample("drift", dist.LogNormal(0.0, 1.0))

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(x, drift).to_event(1))
        pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y_t)
        return x

    pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)), y)


@pytest.fixture
def through_netcdf(tmp_path):
    pytest.importorskip("netCDF4")

    def check(posterior, **options):
        dataset = posterior.to_xarray(**options)
        dataset.to_netcdf(tmp_path / "result.nc")
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), dataset)
        return dataset

    return check


@pytest.mark.parametrize(
    "engine, model",
    [
        (pyroda.KalmanFilter(**EAGER), walk),
        (pyroda.KalmanSmoother(**EAGER), walk),
        (pyroda.UnscentedKalmanFilter(**EAGER), walk),
        (pyroda.ThreeDVar(torch.eye(2, dtype=torch.float64), **EAGER), walk),
        (pyroda.ETKF(8, **EAGER), walk),
        (pyroda.EnKS(8, **EAGER), walk),
        (pyroda.ParticleFilter(20, **EAGER), walk),
        (pyroda.ParticleSmoother(20, **EAGER), walk),
        (pyroda.FourDVar(**EAGER), walk),
        (pyroda.MAP(laplace=True, max_iterations=5, **EAGER), walk),
        (pyroda.MAP(marginalize=pyroda.KalmanSmoother(), max_iterations=2, **EAGER), drifting),
        (pyroda.MCMCSmoother(pyroda.PCN, **CHAINS), drifting),
        (pyroda.MCMCSmoother(pyroda.PCN, history=False, **CHAINS), drifting),
        (pyroda.MCMCSmoother(pyroda.PCN, marginalize=pyroda.KalmanFilter(), **CHAINS), drifting),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_family_reads_back(engine, model, through_netcdf):
    posterior = engine.run(model, TABLE)
    dataset = through_netcdf(posterior)
    np.testing.assert_array_equal(dataset.x_mean.sel(column="süd"), posterior["x"].mean[:, 1])
    assert (dataset.time.values == DAYS.tz_convert(None)).all()
    assert dataset.time.attrs["time_zone"] == "Europe/Berlin"
    for name, value in posterior.parameters.items():
        np.testing.assert_array_equal(dataset[name], value)


def test_contents(through_netcdf):
    posterior = pyroda.KalmanFilter().run(walk, TABLE)
    dataset = through_netcdf(posterior, quantiles=[0.1, 0.9])
    expected = {
        "x_stddev": posterior["x"].stddev,
        "x_quantile": posterior["x"].quantile([0.1, 0.9]),
        "x_initial_stddev": posterior.initial["x"].stddev,
        "y_predicted_mean": posterior.predicted["y"].mean,
        "log_likelihoods": posterior.log_likelihoods,
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(dataset[name], values)
    future = through_netcdf(posterior.forecast(2))
    assert future.y_mean.dims == ("time", "column")
    assert future.time[0] == np.datetime64("2021-03-29T22:00")


def test_plates(through_netcdf):
    def model(y):
        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(x, 1.0).to_event(1))
            pyro.sample("y", dist.Normal(x.sum(-1), 1.0), obs=y_t)
            return x

        with pyro.plate("series", 2):
            start = dist.Normal(torch.zeros(3), 1.0).to_event(1)
            pyroda.scan(step, lambda: pyro.sample("x", start), y)

    dataset = through_netcdf(pyroda.KalmanFilter().run(model, TABLE))
    assert dataset.x_mean.dims == ("time", "column", "x_dim_1")
    assert dataset.log_likelihoods.dims == ("time", "column")


def test_complex_states_awkward_names_and_absent_sites(through_netcdf):
    def model(y):
        x = pyro.sample("a/b_0", dist.Normal(0.0, 1.0))
        for t in range(1, 5):
            x = pyro.sample(f"a/b_{t}", dist.Normal(x, 1.0))
            kick = pyro.sample(f"a b_{t}", dist.Normal(0.0, 1.0)) if t % 2 else 0.0
            pyro.sample(f"y_{t}", dist.Normal(x + kick, 1.0), obs=y[t - 1])

    def turning(y):
        def step(z, y_t):
            z = pyro.deterministic("z", 1j * z)
            pyro.sample("y", dist.Normal(z.real, 1.0), obs=y_t)
            return z

        def init():
            return pyro.deterministic("z", pyro.sample("r", dist.Normal(0.0, 1.0)) * (1 + 2j))

        pyroda.scan(step, init, y)

    dataset = through_netcdf(pyroda.EnKF(8, **EAGER).run(model, TABLE["süd"]))
    means = {own.site: own for name, own in dataset.items() if name.startswith("a_b_mean")}
    assert means["a b"].isnull().values.tolist() == [False, True, False, True]
    assert means["a/b"].notnull().all()
    posterior = pyroda.EnKF(8, **EAGER).run(turning, TABLE["süd"])
    found = through_netcdf(posterior).z_mean.sel(part="imag")
    np.testing.assert_array_equal(found, posterior["z"].mean.imag)


@pytest.mark.parametrize("kind", ["noleap", "durations", "years"])
def test_other_time_axes_read_back(kind, through_netcdf):
    time = {
        "noleap": xr.date_range("0001", periods=3, calendar="noleap", use_cftime=True),
        "durations": pd.to_timedelta([0, 6, 12], "h"),
        "years": [1871, 1872, 1873],
    }[kind]
    data = xr.DataArray(np.ones((2, 3)), {"depth": np.float32([0.1, 5]), "time": time})
    dataset = through_netcdf(pyroda.KalmanFilter().run(walk, data))
    assert dataset.time.equals(data.time)
    assert dataset.depth.equals(data.depth)


def test_arviz():
    az = pytest.importorskip("arviz")
    posterior = pyroda.MCMCSmoother(pyroda.PCN, **CHAINS).run(drifting, TABLE)
    draws = posterior.to_arviz()
    assert draws.posterior["x"].dims == ("chain", "draw", "time", "column")
    np.testing.assert_array_equal(
        draws.posterior["x"][1], posterior["x"].members[:, 8:].movedim(1, 0)
    )
    summary = az.summary(draws, round_to=8)
    assert summary["mean"]["drift"] == pytest.approx(float(posterior.parameters["drift"].mean()))
    az.plot_trace(draws, var_names=["drift"])


def test_arviz_gets_only_real_chains():
    engine = pyroda.MCMCSmoother(pyroda.PCN, marginalize=pyroda.EnKF(4, **EAGER), **CHAINS)
    pytest.importorskip("arviz")
    assert list(engine.run(drifting, TABLE).to_arviz().posterior.data_vars) == ["drift"]
    with pytest.raises(pyroda.UnavailableError, match="MCMCSmoother"):
        pyroda.KalmanFilter().run(walk, TABLE).to_arviz()
