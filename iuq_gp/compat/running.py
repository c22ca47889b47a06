"""Old members of `Run`, of its parts, and of `Replications`."""

from ..errors import IUQWarning
from ..running.checkpoint import warning_texts
from ..running.execution import WarningLog
from ..running.replications import Replications
from ..running.run import Run
from .members import old_method, old_property, renamed

renamed(Run, doubts="warning_log")


@old_property(Replications)
def doubts(self: Replications) -> dict[str, str]:
    """The text of each of `warnings`, by kind."""
    return warning_texts(self.warnings)


@old_method(WarningLog)
def note(self: WarningLog, doubts: dict[str, str]) -> None:
    """Warn with each text whose kind, which becomes the warning's code, is new."""
    self.warn_once(*(IUQWarning(text, code=kind) for kind, text in doubts.items()))
