"""The true mean response of the GI/G/1/50 queue, by brute force that shares no code with iuq_gp.

The response depends only on the load and the two coefficients of variation, so one table over
those three serves every data set. It is built on first use and kept under `benchmarks/out`.
"""

from functools import cache
from pathlib import Path

import numba
import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from .sizes import TINY, scaled

CAPACITY, WARMUP, CUSTOMERS = 50, 300, 1000
_LOG_LOADS = 0.06 * np.sinh(np.linspace(-4.2, 4.2, 43))  # dense around a load of 1
_VARIATIONS = np.array([0.05, 0.2, 0.35, 0.47, 0.58, 0.7, 0.82, 0.97, 1.2, 1.6])
_TABLE = Path(__file__).parent / "out" / "queue_truth.npy"


@numba.njit(inline="always")
def number_in_system(gaps, services, load, leaves):
    """The time average after the warm-up, for one run. `leaves` is scratch space."""
    begin, end = gaps[:WARMUP].sum(), gaps.sum()
    leaves[:] = 0.0
    clock = free_at = area = 0.0
    slot = 0
    for customer in range(len(gaps)):
        clock += gaps[customer]
        if leaves[slot] <= clock:
            free_at = max(free_at, clock) + load * services[customer]
            leaves[slot] = free_at
            slot = slot + 1 if slot + 1 < CAPACITY else 0
            area += max(min(free_at, end) - max(clock, begin), 0.0)
    return area / (end - begin)


@numba.njit
def replicate(rng, gap_shape, service_shape, loads, n):
    """The mean over `n` runs at each load, with gamma gaps and services drawn inside the loop."""
    totals, leaves = np.zeros(len(loads)), np.zeros(CAPACITY)
    gaps, services = np.empty(WARMUP + CUSTOMERS), np.empty(WARMUP + CUSTOMERS)
    for _ in range(n):
        for customer in range(len(gaps)):
            gaps[customer] = rng.gamma(gap_shape, 1 / gap_shape)
            services[customer] = rng.gamma(service_shape, 1 / service_shape)
        for index, load in enumerate(loads):
            totals[index] += number_in_system(gaps, services, load, leaves)
    return totals / n


def _simulated_table():
    rng, rows = np.random.default_rng(0), []
    for gap in _VARIATIONS:
        for service in _VARIATIONS:
            central = 0.55 < gap < 0.85 and 0.45 < service < 0.75
            runs = scaled(30_000 if central else 1_500, 2)
            rows.append(replicate(rng, gap**-2, service**-2, np.exp(_LOG_LOADS), runs))
    return np.reshape(rows, (len(_VARIATIONS), len(_VARIATIONS), -1))


def _table():
    if TINY:  # never kept, or a full run would take this rough table for the truth
        return _simulated_table()
    if not _TABLE.exists():
        _TABLE.parent.mkdir(exist_ok=True)
        np.save(_TABLE, _simulated_table())
    return np.load(_TABLE)


@cache
def _spline():
    coefficients, knots = np.log(_table()), []
    for axis, grid in enumerate((_VARIATIONS, _VARIATIONS, _LOG_LOADS)):
        spline = make_interp_spline(grid, coefficients, axis=axis)
        coefficients = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
    return NdBSpline(tuple(knots), coefficients, 3)


def queue_response(moments):
    """The mean number in the system at `n × 4` moments: the gaps' and services' mean and std."""
    gap, gap_std, service, service_std = np.asarray(moments).T
    variations = np.clip([gap_std / gap, service_std / service], *_VARIATIONS[[0, -1]])
    log_load = np.clip(np.log(service / gap), *_LOG_LOADS[[0, -1]])
    return np.exp(_spline()(np.column_stack([*variations, log_load])))
