"""The README's fit: the two scales of a local level model of the Nile."""

from benchmarks import fitting, nile
from benchmarks.row import Contestant, Row


def prepare_pyroda(data):
    return fitting.pyroda_call(*nile.scanned(data), ("noise", "drift"))


def prepare_statsmodels(data):
    start = [nile.START], [nile.START_SCALE]
    return fitting.statsmodels_call(data["y"], [nile.PRIOR] * 2, *start, level="local level")


CONTESTANTS = [
    Contestant("pyroda", prepare_pyroda),
    Contestant("statsmodels", prepare_statsmodels, "statsmodels"),
]
ROW = Row("Fit of 2 scales, Nile", 100, nile.make_data, CONTESTANTS, fitting.check, repeats=11)
