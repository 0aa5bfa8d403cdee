"""A Kalman filter that is given one row at a time. Starting it is counted, spread over the rows."""

from functools import partial

import numpy as np

from benchmarks import linear
from benchmarks.row import Contestant, Row

NUM_STATES, NUM_SENSORS = 4, 2
# The filter forgets, so estimates along the way are compared too.
COMPARE_EVERY = 500


def in_stretches(rows):
    return [rows[first : first + COMPARE_EVERY] for first in range(0, len(rows), COMPARE_EVERY)]


def prepare_pyroda(data):
    import torch

    import pyroda

    model = linear.scanned([torch.tensor(data[name]) for name in linear.PARAMETERS])
    y = torch.tensor(data["y"])
    stretches = in_stretches(list(y[1:]))

    def call():
        stream, means, variances = pyroda.KalmanFilter().stream(model, y[:1]), [], []
        for stretch in stretches:
            for row in stretch:
                now = stream.update(row)
                mean = now["x"].mean  # filterpy's is there to read after every row too
            means.append(mean.numpy())
            variances.append(now["x"].variance.numpy())
        return {"mean": np.array(means), "variance": np.array(variances), "work": len(y) - 1}

    return call


def prepare_filterpy(data):
    from filterpy.kalman import KalmanFilter

    y = data["y"]
    stretches = in_stretches(list(y[1:]))

    def call():
        live, means, variances = KalmanFilter(NUM_STATES, NUM_SENSORS), [], []
        live.x, live.P = np.zeros(NUM_STATES), np.eye(NUM_STATES)
        live.F, live.Q = data["transition"], linear.PROCESS_SCALE**2 * np.eye(NUM_STATES)
        live.H, live.R = data["sensors"], linear.SENSOR_SCALE**2 * np.eye(NUM_SENSORS)
        live.predict()
        live.update(y[0])
        for stretch in stretches:
            for row in stretch:
                live.predict()
                live.update(row)
            means.append(live.x.copy())
            variances.append(live.P.diagonal().copy())
        return {"mean": np.array(means), "variance": np.array(variances), "work": len(y) - 1}

    return call


ROW = Row(
    title=f"Live Kalman filter, {NUM_STATES} states, {NUM_SENSORS} sensors",
    num_steps=10_000,
    make_data=partial(linear.make_data, NUM_STATES, NUM_SENSORS),
    contestants=[
        Contestant("pyroda", prepare_pyroda),
        Contestant("filterpy", prepare_filterpy, "filterpy"),
    ],
    check=linear.check,
    unit="update",
)
