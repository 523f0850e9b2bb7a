"""Who asks the planner, which decides what is read and which guards run."""

from enum import Enum, auto


class Mode(Enum):
    UP = auto()
    """`pulumi up`: every guard."""
    PREVIEW = auto()
    """The same, and it notes nothing for the brake."""
    APPLY = auto()
    """The program as `quotactl apply` starts it. It goes on after a failed write, so it tries fewer beforehand."""
    READ_ONLY = auto()
    """What `up` would do, without the guards that take the right to write."""
    WATCH = auto()
    """One organization's turn. It goes around every obstacle, and puts off the reads that no limit waits for."""
    WATCH_AGAIN = auto()
    """The same after a failure. Its writes are tried first, so that a denial becomes an obstacle."""
    DRIFT = auto()
    """What `up` would change, also where it would be refused."""
    REPORT = auto()
    """No guard. It does without the kinds that this identity may not read."""
    STATUS = auto()
    """Like REPORT, and reads neither workloads nor pods."""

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
