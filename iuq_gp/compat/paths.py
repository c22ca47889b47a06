"""An import hook that serves the paths of modules which have moved or gone."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from . import attach_aliases

# Each old module, with the names that it gave. `moved` holds them all.
OLD_MODULES: dict[str, tuple[str, ...]] = {
    "iuq_gp.methods": (),
    "iuq_gp.methods.direct": ("DirectResult", "direct_bootstrap"),
    "iuq_gp.methods.likelihood_ratio": ("LikelihoodRatioResult", "likelihood_ratio_bootstrap"),
    "iuq_gp.methods.metamodel": ("Adaptive", "Classic", "MetamodelResult", "metamodel_bootstrap"),
    "iuq_gp.methods.metamodel.scenarios": ("ScenarioResult", "compare_scenarios"),
    "iuq_gp.methods.online": ("OnlineQuantifier", "OnlineResult"),
    "iuq_gp.methods.regression": ("RegressionResult", "regression_contributions"),
    "iuq_gp.methods.screening": ("ScreeningResult", "screening_bootstrap"),
    "iuq_gp.results.parts": ("Interval", "percentile_interval"),
    "iuq_gp.running.nested": (
        "common_fields",
        "no_variation",
        "replicate",
        "replicate_fit",
        "row_variances",
    ),
    "iuq_gp.running.study": ("Study",),
}
# A program may import these documented modules and never load the public names, which is when
# aliases are otherwise attached. So each is followed by the module that holds its aliases.
_ALIASES_OF = {"iuq_gp.running.run": "iuq_gp.compat.running"}


def serve_old_paths() -> None:
    """Install the hook. It answers for the modules listed here and for no others."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in OLD_MODULES:
            is_package = any(other.startswith(f"{name}.") for other in OLD_MODULES)
            loader: Any = _OldModuleLoader()
            return ModuleSpec(name, loader, is_package=is_package)
        if name in _ALIASES_OF and (spec := PathFinder.find_spec(name, path)):
            loader = _LoaderWithAliases(spec.loader)
            spec.loader = loader
            return spec
        return None


class _OldModuleLoader:
    """Makes a module that has no file, from the names in `moved`."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        attach_aliases()
        moved = import_module(".moved", __package__)
        names = OLD_MODULES[module.__name__]
        vars(module).update({name: getattr(moved, name) for name in names}, __all__=list(names))


class _LoaderWithAliases:
    """Loads a module as usual, and then the aliases of its classes."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_loader"), name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        import_module(_ALIASES_OF[module.__name__])
