"""The purpose of a plan, which decides what the planner reads and which guards run."""

from enum import Enum, auto


class Mode(Enum):
    UP = auto()
    """`pulumi up`. Every guard runs."""
    PREVIEW = auto()
    """`pulumi preview`. Every guard runs, and nothing is added to the brake's count."""
    APPLY = auto()
    """The program as `quotactl apply` starts it. Pulumi continues after a failed write, so it needs fewer dry runs."""
    READ_ONLY = auto()
    """What `up` would do, without the guards that need the right to write."""
    WATCH = auto()
    """`watch` handles one organization. No obstacle refuses it, and reads that no limit depends on are put off."""
    WATCH_AGAIN = auto()
    """Like WATCH, after a failure. Each write is first tried as a dry run, so that a denial becomes an obstacle."""
    DRIFT = auto()
    """What `up` would change, even if a guard would refuse that `up`."""
    REPORT = auto()
    """No guard runs, and a kind that this identity may not read is left out."""
    STATUS = auto()
    """Like REPORT, but neither workloads nor pods are read."""

    @property
    def is_pulumi(self) -> bool:
        return self in (Mode.UP, Mode.PREVIEW, Mode.APPLY, Mode.READ_ONLY)

    @property
    def is_watch(self) -> bool:
        return self in (Mode.WATCH, Mode.WATCH_AGAIN)

    @property
    def is_guarded(self) -> bool:
        return self not in (Mode.REPORT, Mode.STATUS)

    @property
    def writes(self) -> bool:
        return self in (Mode.UP, Mode.APPLY) or self.is_watch
