"""A newsvendor with exponential demand, whose profit has a closed form."""

import numpy as np
import torch

import iuq_gp as iuq

ORDERS = (40, 48, 56, 64)


def demand(size=100):
    return {"demand": iuq.Input(np.random.default_rng(0).exponential(100, size), "exponential")}


def vendor(order, rows=None):
    def days(draw):
        if rows is not None:
            rows.append((order, draw.batch_size))
        wanted = draw["demand"](10)
        return {"profit": (5 * wanted.clamp_max(order) - 3 * order).mean(1), "sold": wanted.mean(1)}

    return days


def vendors(rows=None, orders=ORDERS):
    return {order: vendor(order, rows) for order in orders}


def profit(order, mean):
    return 5 * mean * (1 - torch.exp(-order / mean)) - 3 * order


def compare(scenarios=None, inputs=None, **options):
    defaults = {"output": "profit", "budget": 200, "n_resamples": 1000, "rng": 0}
    return iuq.compare_scenarios(scenarios or vendors(), inputs or demand(), **defaults | options)
