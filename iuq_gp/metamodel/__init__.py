"""The metamodel-assisted bootstrap."""

from .adaptive import Adaptive
from .bootstrap import metamodel_bootstrap
from .classic import Classic
from .result import MetamodelResult

__all__ = ["Adaptive", "Classic", "MetamodelResult", "metamodel_bootstrap"]
