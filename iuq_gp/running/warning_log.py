"""The warnings of one call, which its result keeps."""

from dataclasses import dataclass, field

from ..errors import IUQWarning, warn


@dataclass
class WarningLog:
    """The reasons for distrust so far. If `quiet`, they are kept for the caller to issue."""

    quiet: bool = False
    kept: list[IUQWarning] = field(default_factory=list)
    _kinds: set[str] = field(default_factory=set)

    def warn(self, *warnings: IUQWarning | None, keep: bool = True) -> None:
        """Issue these warnings, and unless they may yet be disproved, `keep` them."""
        for warning in filter(None, warnings):
            self.kept += [warning] * keep
            if not self.quiet:
                warn(warning)

    def note(self, doubts: dict[str, str]) -> None:
        """Warn of each of these kinds of doubt that is new."""
        for kind in [kind for kind in doubts if kind not in self._kinds]:
            self._kinds.add(kind)
            self.warn(IUQWarning(doubts[kind]))
