"""How many replications a call may run, and how many it has run."""

from dataclasses import dataclass

from ..errors import InputError


@dataclass
class Budget:
    """A count of replications `spent`, against the user's `limit` or else the method's `cap`."""

    limit: int | None
    cap: int = 2**63
    spent: int = 0
    n_systems: int = 1  # the scenarios that share it

    @property
    def total(self) -> int:
        return self.limit or self.cap

    @property
    def left(self) -> int:
        return self.total - self.spent

    def require(self, least: int, reason: str, remedy: str = "") -> None:
        """Refuse a total below `least`. In the message, `reason` follows "are needed"."""
        if self.limit is not None and self.limit < least:
            raise InputError(
                f"A budget of {self.limit:,} replications is too small: at least {least:,} are "
                f"needed {reason}. {remedy}".rstrip()
            )
        if self.total < least:
            raise InputError(
                f"The default cap of {self.cap:,} replications is too small {reason}. Set a budget."
            )
