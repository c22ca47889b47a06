"""Today's code still takes every name, argument and flag of every release."""

import inspect
import json
import re
import subprocess
import sys
from importlib import import_module
from inspect import Parameter
from pathlib import Path

import pytest

from iuq_gp.compat.paths import OLD_MODULES

from .release_names import command_line, example, find, is_ours, member_names, signature, written

RELEASES = sorted((Path(__file__).parent.parent / "fixtures").glob("names-v*.json"))
VARIADIC = {Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD}
# No program can have called these, since each takes an object that no documented call gives.
EXEMPT = {
    "Adaptive": {"adequacy", "at_fit", "first_batches", "fit", "next_batch", "run"},
    "Classic": {"adequacy", "at_fit", "first_batches", "fit", "next_batch", "run"},
}
# Signatures that are held only in part.
HELD_IN_PART = {
    # The first release took `keep_transforms` in the third position, and the second took `assign`.
    ("load_state_dict", "(state_dict, strict=..., assign=...)"): (
        "(state_dict, strict=..., *, assign=...)"
    ),
    # The first release inherited GPyTorch's, whose one option for a model of ours is the noise.
    ("get_fantasy_model", "(inputs, targets, **kwargs)"): "(inputs, targets, *, noise=...)",
}


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return read(request.param)


def parsed(text):
    """The signature that a fixture spells out, less its private keywords."""
    whole = inspect.signature(eval(f"lambda {text[1:-1]}: None"))
    given = whole.parameters.values()
    return inspect.Signature([p for p in given if p.kind != p.KEYWORD_ONLY or p.name[0] != "_"])


def calls(old):
    """The fullest and the barest call of a signature, by position and by keyword.

    Each argument's value is the name of the parameter that it is meant for.
    """
    named = [p for p in old.parameters.values() if p.kind not in VARIADIC]
    for passed in (named, [p for p in named if p.default is p.empty]):
        for last_positional in (Parameter.POSITIONAL_OR_KEYWORD, Parameter.POSITIONAL_ONLY):
            arguments = [p.name for p in passed if p.kind <= last_positional]
            yield arguments, {p.name: p.name for p in passed if p.kind > last_positional}


def accepts(new, old):
    """Whether every call that fits the signature `old` fits `new`, with the same meaning."""
    old_kinds, new_kinds = ({p.kind for p in each.parameters.values()} for each in (old, new))
    if not old_kinds & VARIADIC <= new_kinds:
        return False
    for arguments, options in calls(old):
        try:
            bound = new.bind(*arguments, **options).arguments
        except TypeError:
            return False
        if any(name != meant for name, meant in bound.items() if meant in [*new.parameters]):
            return False
    return True


def changes(label, owner, name, then):
    """A line if `owner.name` is gone, or no longer takes the arguments `then`."""
    if not hasattr(owner, name):
        return [f"{label}: {name} is missing"]
    now, then = getattr(owner, name), HELD_IN_PART.get((name, then), then)
    if then is None or re.search(r"[( ]_\w+[,)]", then):  # no call, or it needed a private object
        return []
    if callable(now) and accepts(signature(now), parsed(then)):
        return []
    return [f"{label}: {name} took {then}, and now takes {written(now)}"]


def changed_members(label, owner, members):
    cls = owner if inspect.isclass(owner) else type(owner)
    held = members.keys() - EXEMPT.get(cls.__name__, set())
    return [line for name in sorted(held) for line in changes(label, owner, name, members[name])]


def test_every_name_can_be_imported_and_takes_its_arguments(release):
    found = []
    for path, then in release["names"].items():
        module, _, name = path.rpartition(".")
        found += changes(module, import_module(module), name, then)
    assert not found, "\n".join(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "expression"),
    [
        pytest.param(path, expression, id=f"{path.stem}: {expression}")
        for path in RELEASES
        for expression in read(path)["objects"]
    ],
)
def test_an_object_that_a_documented_call_gives_keeps_its_members(path, expression):
    found = changed_members(expression, example(expression), read(path)["objects"][expression])
    assert not found, "\n".join(found)


def test_every_other_class_keeps_its_members(release):
    # Where there is an instance to check, a method may have become one of its attributes.
    checked = {type(example(expression)) for expression in release["objects"]}
    found = []
    for path, members in release["classes"].items():
        if find(path) not in checked:
            found += changed_members(path, find(path), members)
    assert not found, "\n".join(found)


def test_a_method_that_the_model_once_inherited_keeps_its_arguments(release):
    model, found = example("kriging"), []
    theirs = super([base for base in type(model).__mro__ if is_ours(base)][-1], model)
    for name in set(member_names(type(model))) - release["objects"]["kriging"].keys():
        method = getattr(theirs, name, None)
        if inspect.ismethod(method):
            found += changes("kriging", model, name, written(method))
    assert not found, "\n".join(found)


def test_every_command_keeps_its_flags_and_requires_no_more(release):
    today = command_line()
    for command, then in release["commands"].items():
        now = today[command]
        assert then.keys() <= now.keys()
        assert [name for name in now if now[name] and not then.get(name)] == []


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("(a, b=1, *, c=1)", True),
        ("(a, b=1, c=1, d=1)", True),
        ("(*arguments, **options)", True),
        ("(a, b=1)", False),
        ("(x, b=1, *, c=1)", False),
        ("(a, b, *, c=1)", False),
        ("(a, *, b=1, c=1)", False),
        ("(a, c=1, b=1)", False),
        ("(a, d=1, b=1, *, c=1)", False),
        ("(a, b=1, *, c=1, d)", False),
    ],
)
def test_the_check_of_arguments_tells_a_break_from_an_extension(new, accepted):
    assert accepts(parsed(new), parsed("(a, b=..., *, c=...)")) == accepted


def test_the_old_modules_give_their_names():
    for module, names in OLD_MODULES.items():
        assert [find(f"{module}.{name}").__name__ for name in names] == list(names)


@pytest.mark.slow
def test_aliases_come_with_a_documented_module_but_not_with_the_bare_package():
    code = (
        "import sys, iuq_gp; assert 'torch' not in sys.modules;"
        "from iuq_gp.running.run import Run; assert 'iuq_gp.api' not in sys.modules; Run.doubts"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
