"""List a release's public names, members, arguments and flags, for `test_released_names` to hold.

Run this file with the release's checkout first on the path:

    PYTHONPATH=../release python tests/compat/release_names.py tests/fixtures/names-v3.json

It has to run against every release, so it imports nothing else from the tests.
"""

import argparse
import inspect
import json
import re
import sys
import typing
import warnings
from contextlib import suppress
from functools import cache, cached_property
from importlib import import_module
from inspect import Parameter
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import iuq_gp as iuq
from iuq_gp import cli, designs, simulators

OUR_PACKAGES = ("iuq_gp", "simulators", "designs")


class Examples:
    """An object of each class that a user can get by a documented call, made when it is first used.

    `EXAMPLES` lists them all, with the parts that they hold. Add to both for a new class.
    """

    def __getitem__(self, name):
        modules = {"iuq": iuq, "simulators": simulators, "designs": designs, "torch": torch}
        return modules[name] if name in modules else getattr(self, name)

    @cached_property
    def values(self):
        return np.random.default_rng(0).exponential(1, (2, 60))

    @cached_property
    def inputs(self):
        gaps, times = self.values
        return {
            "arrival": iuq.Input(gaps, "exponential"),
            "service": iuq.Input(0.7 * times, "exponential"),
        }

    @cached_property
    def queue(self):
        return simulators.Queue(customers=10)

    def analyse(self, method, **options):
        return method(self.queue, self.inputs, output="wait", budget=400, rng=1, **options)

    @cached_property
    def metamodel(self):
        return self.analyse(iuq.metamodel_bootstrap, n_resamples=500)

    @cached_property
    def screening(self):
        return self.analyse(iuq.screening_bootstrap, n_resamples=40)

    @cached_property
    def online(self):
        return iuq.OnlineQuantifier(self.queue, self.inputs, output="wait", particles=50, rng=1)

    @cached_property
    def scenarios(self):
        queues = {n: simulators.Queue(servers=n, customers=10) for n in (1, 2)}
        options = {"output": "wait", "budget": 400, "n_resamples": 500, "rng": 1}
        return iuq.compare_scenarios(queues, self.inputs, best="min", **options)

    @cached_property
    def coverage(self):
        problem = (iuq.direct_bootstrap, self.queue, lambda rng: self.inputs, 1.0)
        return iuq.coverage_study(*problem, n_datasets=2, output="wait", budget=100, rng=1)

    @cached_property
    def kriging(self):
        X = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
        return iuq.StochasticKriging.from_replications(
            X, X + torch.tensor(self.values).view(6, -1)
        ).fit()

    @cached_property
    def error(self):
        try:
            iuq.direct_bootstrap(lambda draw: 1 / 0, self.inputs, rng=1)
        except iuq.SimulatorError as error:
            return error

    def open(self, kind):
        options = {"budget": None, "confidence_level": 0.95, "settings": {"method": "plain"}}
        return kind(self.queue, self.inputs, output="wait", rng=1, runner=None, **options)

    @cached_property
    def study(self):
        return self.open(import_module("iuq_gp.running.study").Study)

    @cached_property
    def run(self):
        return self.open(import_module("iuq_gp.running.run").Run)


# Each expression, under the name without which a release does not have that object.
EXAMPLES = {
    "iuq_gp.Input": [
        "inputs['arrival']",
        "inputs['arrival'].family",
        "iuq.Arrivals(values[0] % 2, [0, 1, 2])",
        "iuq.Adaptive()",
        "iuq.Classic()",
        "iuq.Runner()",
        "error",
        "metamodel",
        "metamodel.confidence_interval",
        "metamodel.contributions['arrival']",
        "metamodel.adequacy",
        "metamodel.plan_data(100)",
        "analyse(iuq.direct_bootstrap)",
        "analyse(iuq.likelihood_ratio_bootstrap, n_resamples=100)",
        "analyse(iuq.regression_contributions)",
        "screening",
        "screening.endpoints[0]",
        "online",
        "online.result()",
        "analyse(iuq.compare)",
        "coverage",
        "kriging",
        "queue",
        "simulators.MM1()",
        "simulators.MM1K(5)",
        "simulators.MMInfinity()",
        "simulators.ActivityNetwork()",
        "simulators.RemoteOrders()",
        "designs.Ellipsoid.around(torch.tensor(values.T))",
    ],
    "iuq_gp.running.study.Study": ["study"],
    "iuq_gp.running.run.Run": ["run", "run.question", "run.execution", "run.budget", "run.doubts"],
    "iuq_gp.compare_scenarios": [
        "scenarios",
        "scenarios.difference(1, 2)",
        "scenarios.plan_data(100)",
    ],
    "iuq_gp.Joint": ["iuq.Joint({'a': values[0], 'b': values[1]})"],
    "iuq_gp.Quantile": [
        "iuq.Quantile('wait', 0.9)",
        "iuq.Share('wait', at_most=1)",
        "iuq.Ratio('a', 'b')",
        "simulators.Tally(torch.ones(2, 3))",
    ],
}


@cache
def example(expression, examples=Examples()):  # noqa: B008 - all share one set of analyses
    with warnings.catch_warnings(action="ignore", category=iuq.IUQWarning):
        return eval(expression, {}, examples)


def find(path):
    """What `from module import name` gives, for the path `module.name`."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def public_names():
    """Every name that the packages export, and every import that the manual shows."""
    paths = {f"iuq_gp.{name}" for name in iuq.__all__}
    for leaf in ("simulators", "designs"):
        paths |= {f"iuq_gp.{leaf}.{name}" for name in import_module(leaf).__all__}
    root = Path(iuq.__file__).parent.parent
    for page in [root / "README.md", *root.glob("docs/*.md"), *root.glob("notebooks/*.ipynb")]:
        text = page.read_text(encoding="utf-8")
        for module, names in re.findall(r"from (iuq_gp[\w.]*) import (\w+(?:, \w+)*)", text):
            paths |= {f"{module}.{name}" for name in names.split(", ")}
    return sorted(paths)


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).split(".")[0] in OUR_PACKAGES


def member_names(thing):
    """The names with no underscore that our own code gives to a class, or to an instance."""
    cls = thing if inspect.isclass(thing) else type(thing)
    ours = [base for base in cls.__mro__ if is_ours(base)]
    names = {name for base in ours for name in vars(base)}
    if thing is not cls:
        attributes = set(dir(thing)) - set(dir(cls))
        if isinstance(thing, torch.nn.Module):  # most of its attributes are set by other libraries
            source = "".join(map(inspect.getsource, ours))
            attributes &= set(re.findall(r"self\.(\w+)", source))
        names |= attributes
    return sorted(name for name in names if not name.startswith("_"))


def signature(thing):
    """A function's or class's arguments, with `...` for each default; None for anything else."""
    if not (inspect.isroutine(thing) or inspect.isclass(thing)):
        return None
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:  # a built-in constructor
        return None
    plain = []
    for each in parameters:
        if typing.get_origin(each.annotation) is typing.Unpack:  # **options, with known keys
            (options,) = typing.get_args(each.annotation)
            plain += [
                Parameter(key, Parameter.KEYWORD_ONLY, default=...)
                for key in options.__annotations__
            ]
        else:
            default = Parameter.empty if each.default is Parameter.empty else ...
            plain.append(Parameter(each.name, each.kind, default=default))
    return inspect.Signature(plain)


def written(thing):
    found = signature(thing)
    return None if found is None else str(found).replace("Ellipsis", "...")


def members(thing):
    return {name: written(getattr(thing, name)) for name in member_names(thing)}


def command_line():
    """For each command, its flags and its positional arguments, and whether each is required."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
        ) as parse,
        suppress(SystemExit),
    ):
        cli.main([])

    def commands(name, parser):
        arguments = {}
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                for word, other in action.choices.items():
                    yield from commands(f"{name} {word}", other)
            else:
                arguments |= dict.fromkeys(action.option_strings or [action.dest], action.required)
        yield name, arguments

    return dict(commands("iuq", parse.call_args.args[0]))


def survey():
    names = public_names()
    classes = [path for path in names if inspect.isclass(find(path))]
    expressions = [each for needed in EXAMPLES if needed in names for each in EXAMPLES[needed]]
    return {
        "names": {path: written(find(path)) for path in names},
        "classes": {path: members(find(path)) for path in classes},
        "objects": {expression: members(example(expression)) for expression in expressions},
        "commands": command_line(),
    }


if __name__ == "__main__":
    text = json.dumps(survey(), indent=1)
    with open(sys.argv[1], "x", encoding="utf-8") as file:  # a fixture is never rewritten
        print(text, file=file)
    print(f"Listed the names of {Path(iuq.__file__).parent}.")
