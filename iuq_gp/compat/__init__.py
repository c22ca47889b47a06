"""Old names and import paths, so that a program written for an earlier release keeps working.

The rest of the library neither imports this package nor uses what it defines. An old name works
without a warning, but the docs and tab completion leave it out.

A module here is named after the folder whose classes it serves, and is found by `attach_aliases`
without being listed. It gives those classes their old members with the functions of `members`::

    renamed(Run, doubts="warning_log")      # the same member under a new name

    @old_method(Input, Arrivals)            # a method that needs a body of its own
    def resample_fit(self, n, generator): ...

    @old_property(StochasticKriging)
    def surface(self): ...

For a module that has moved, add its old path to `paths.OLD_MODULES`, and its names to `moved`.
"""

# `import iuq_gp` runs this file and `paths`, so neither may import torch.
from importlib import import_module
from pkgutil import iter_modules


def attach_aliases() -> None:
    """Import every module of this package, which gives the public classes their old members."""
    for module in iter_modules(__path__):
        import_module(f".{module.name}", __name__)
