"""Files of every released format open whole, and today's keep to the schema."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, priors

import iuq_gp as iuq
from iuq_gp import stored

FIXTURES = Path(__file__).parent.parent / "fixtures"
OLD = [*sorted(FIXTURES.glob("results-v1/*.iuq")), FIXTURES / "online_v1.iuq"]
CURRENT = sorted(FIXTURES.glob("results-v2/*.iuq"))


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("contents.json"), parse_constant=pytest.fail)


def keys(node, path=()):
    """The document's shape, without its values: the path to everything in it."""
    listed = enumerate(node) if isinstance(node, list) else ()
    children = node.items() if isinstance(node, dict) else listed
    return {path}.union(*(keys(value, (*path, key)) for key, value in children))


@pytest.mark.parametrize("path", OLD, ids=lambda path: path.stem)
def test_a_version_1_file_survives_being_saved_again(path, tmp_path):
    old = stored.read(path)
    stored.save(old, tmp_path / "new")
    assert document(tmp_path / "new")["version"] == 2
    assert repr(stored.read(tmp_path / "new")) == repr(old)


@pytest.mark.parametrize("path", CURRENT, ids=lambda path: path.stem)
def test_a_version_2_file_opens_and_is_written_back_with_all_its_keys(path, tmp_path):
    value, original = stored.read(path), document(path)["value"]
    if isinstance(value, iuq.Result):
        assert list(value.confidence_interval) == [
            *map(float, original["confidence_interval"].values())
        ]
    stored.save(value, tmp_path / "again")
    assert keys(document(tmp_path / "again")["value"]) >= keys(original)


def test_the_fixtures_hold_every_kind_of_file():
    assert len({document(path)["value"]["kind"] for path in CURRENT}) == 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=3), "format version 3.*Upgrade"),
        (lambda d: d["value"].pop("estimate"), "damaged"),
        (lambda d: d["value"].update(bootstrap_distribution="none"), "damaged"),
        (lambda d: d["value"].update(inputs=[1]), "damaged"),
        (lambda d: d["value"].update(kind="os.system"), "damaged"),
    ],
)
def test_a_damaged_or_later_file_is_refused(change, message, tmp_path):
    source, changed = (
        FIXTURES / "results-v2" / "direct.iuq",
        document(FIXTURES / "results-v2" / "direct.iuq"),
    )
    change(changed)
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "bad", "w") as new:
        for name in old.namelist():
            new.writestr(name, json.dumps(changed) if name == "contents.json" else old.read(name))
    with pytest.raises(iuq.InputError, match=message):
        iuq.load(tmp_path / "bad")


class Cauchy(kernels.Kernel):
    has_lengthscale = True

    def __init__(self, power=1.0, **options):
        super().__init__(**options)
        self.power = power

    def forward(self, x1, x2, **options):
        scaled = (x / self.lengthscale for x in (x1, x2))
        return (1 + self.covar_dist(*scaled, square_dist=True, **options)) ** -self.power


class Forgetful(Cauchy):
    def __init__(self, tail=1.0):
        super().__init__(power=tail)


def analysis(kernel, recipe=iuq.Adaptive):
    def simulator(draw):
        values = draw["x"](20)
        return {"mean": values.mean(1), "square": values.square().mean(1)}

    inputs = {"x": iuq.Input(np.random.default_rng(0).gamma(4, size=250), "gamma")}
    options = {"output": "square", "budget": 400, "n_resamples": 500, "rng": 0}
    return iuq.metamodel_bootstrap(simulator, inputs, recipe=recipe(kernel=kernel), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")
@pytest.mark.parametrize(
    ("kernel", "recipe"),
    [
        ("matern", iuq.Classic),
        (kernels.ScaleKernel(Cauchy(2.0, ard_num_dims=2)), iuq.Classic),
        (
            kernels.MaternKernel(1.5, active_dims=[0], lengthscale_prior=priors.GammaPrior(3, 1))
            * kernels.RQKernel(lengthscale_constraint=constraints.Interval(0.5, 9))
            + kernels.PolynomialKernel(2),
            iuq.Adaptive,
        ),
    ],
)
def test_a_result_with_a_users_kernel_is_saved_without_a_pickle(kernel, recipe, tmp_path):
    result = analysis(kernel, recipe)
    result.save(tmp_path / "result")
    loaded = iuq.load(tmp_path / "result")
    X = result.bootstrap_moments
    assert torch.allclose(
        torch.stack(loaded.model.predict(X)), torch.stack(result.model.predict(X))
    )
    assert repr(loaded.recipe) == repr(result.recipe)
    ends = [each.for_output("mean").confidence_interval for each in (loaded, result)]
    assert ends[0] == pytest.approx(ends[1], rel=1e-6)


@pytest.mark.filterwarnings("ignore::iuq_gp.errors.IUQWarning")
def test_a_kernel_that_would_open_differently_is_not_saved(tmp_path):
    shutil.copy(OLD[0], tmp_path / "result")
    with pytest.raises(iuq.InputError, match=r"other covariances.*attribute of the same name"):
        analysis(Forgetful(3.0), iuq.Classic).save(tmp_path / "result")
    assert (tmp_path / "result").read_bytes() == OLD[0].read_bytes()
