"""Confidence intervals for simulations that count the error in their fitted inputs.

To read the source, start at `metamodel/__init__.py`, which maps the paper's steps to modules.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .compat.paths import serve_old_paths as _serve_old_paths

if TYPE_CHECKING:
    from .api import *  # noqa: F403
else:
    # The names load on first use, so that `iuq --help` does not wait for torch.

    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            if find_spec(f".{name}", __name__):
                return import_module(f".{name}", __name__)
            api = import_module(".api", __name__)
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "designs", "simulators"]


_serve_old_paths()

__version__ = "0.1.0"
