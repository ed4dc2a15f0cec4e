"""How much faster one model simulates than another."""

import time
from math import inf

import numpy as np

from tnmlip.data import Dataset
from tnmlip.engine.trajectory import Follower
from tnmlip.model import Model
from tnmlip.stability.cells import enlarged

_TIMED_FRAMES, _TIMED_ATOMS = 6, 24_000


def measure_speedup(slow: Model, fast: Model, data: Dataset) -> float:
    """The ratio of the least times that a step of a long simulation takes, on one thread and in turns."""
    frames = [enlarged(frame, 1000) for frame in data[:: -(-len(data) // _TIMED_FRAMES)]]
    predictors = [each.potential.predictor(each.arrays, 1.0, 1) for each in (slow, fast)]
    for predict in predictors:
        if isinstance(predict, Follower):
            predict.prepare_long_run()
    least = np.full((len(frames), 2), inf)
    for place, frame in enumerate(frames):
        for _ in range(max(4, _TIMED_ATOMS // len(frames) // len(frame))):
            for number, predict in enumerate(predictors):
                began = time.perf_counter()
                predict(frame)
                least[place, number] = min(least[place, number], time.perf_counter() - began)
    slow_time, fast_time = np.array([1 / len(frame) for frame in frames]) @ least
    return float(slow_time / fast_time)
