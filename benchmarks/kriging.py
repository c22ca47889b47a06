"""Users' kernels in the main method, and what the general solver and a posterior cost.

python -m benchmarks.kriging [kernels] [solvers]
"""

import sys
import warnings

import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import LinearKernel, MaternKernel, RQKernel, ScaleKernel

import iuq_gp as iuq
from iuq_gp.kriging.fitting import AnalyticObjective, GeneralObjective
from iuq_gp.threads import one_thread

from .adaptive import endpoint_errors
from .problems import PROFIT, WAVES
from .sizes import scaled, some
from .speed import smooth_data
from .tables import header, row, with_error
from .timing import race


def kernels(n_datasets=scaled(8, 2)):
    header("Endpoint error with a user's kernel, %", "Kernel", PROFIT.name, WAVES.name)
    choices = {
        "The default": None,
        "`ScaleKernel(RQKernel(ard_num_dims=3))`": ScaleKernel(RQKernel(ard_num_dims=3)),
        "`RQKernel()`": RQKernel(),
        "`ScaleKernel(MaternKernel()) + LinearKernel()`": ScaleKernel(MaternKernel())
        + LinearKernel(),
    }
    for name, kernel in scaled(choices.items(), [("`RQKernel()`", RQKernel())]):
        runs = [
            endpoint_errors(p, iuq.Adaptive(kernel=kernel), n_datasets) for p in (PROFIT, WAVES)
        ]
        row(name, *(with_error(each.mean("error"), 1, 100) for each in runs))


def training_data(k, d):
    X, Y, *_ = smooth_data(k, d, 0)
    Y = torch.from_numpy(Y)
    return torch.from_numpy(X), Y.mean(1, keepdim=True), Y.var(1, keepdim=True) / 10


@one_thread
def solvers():
    header("Milliseconds on one thread", "Work", "Ours", "Against", "Its time")
    for k, d in some([(40, 4), (100, 4), (300, 30)]):
        model = iuq.StochasticKriging(*training_data(k, d), kernel="matern")
        objectives = [kind(model) for kind in (AnalyticObjective, GeneralObjective)]
        times = race(*(lambda f=f, x=f.current(): f(x) for f in objectives), rounds=30)  # noqa: B008
        work = f"Analytic likelihood and gradient, {k} points in {d} dimensions"
        row(work, f"{1e3 * times[0]:.2f}", "The general solver", f"{1e3 * times[1]:.2f}")
    size = scaled(1500, 30)
    data = training_data(size, 4)
    models = [kind(*data) for kind in (iuq.StochasticKriging, SingleTaskGP)]
    times = race(*(lambda m=m: m.posterior(data[0][:10] / 2).variance for m in models), rounds=30)
    work = f"`posterior` at 10 points, of a model of {size:,}"
    row(work, f"{1e3 * times[0]:.1f}", "`SingleTaskGP`", f"{1e3 * times[1]:.1f}")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        for part in sys.argv[1:] or ["kernels", "solvers"]:
            {"kernels": kernels, "solvers": solvers}[part]()
