"""Kriging in other libraries. Each fits `k × n` replications at `X` and returns a predictor."""

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood


def means_and_variances(Y):
    return Y.mean(1, keepdims=True), Y.var(1, ddof=1, keepdims=True) / Y.shape[1]


def in_botorch(X, Y):
    model = SingleTaskGP(*map(torch.from_numpy, (X, *means_and_variances(Y))))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return lambda new: model.posterior(torch.from_numpy(new)).mean[:, 0].detach().numpy()


def in_hetgpy(X, Y):
    from hetgpy import hetGP

    model = hetGP()
    model.mleHetGP(np.repeat(X, Y.shape[1], axis=0), Y.ravel(), settings={"trace": -1})
    return lambda new: model.predict(new)["mean"]


def in_smt(X, Y):
    from smt.surrogate_models import KRG

    means, variances = means_and_variances(Y)
    # SMT takes noise in units of the standardised means.
    noise = variances[:, 0] / means.var(ddof=1)
    model = KRG(noise0=noise, use_het_noise=True, n_start=1, print_global=False)
    model.set_training_values(X, means)
    model.train()
    return lambda new: model.predict_values(new)[:, 0]
