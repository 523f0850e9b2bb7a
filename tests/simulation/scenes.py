"""What the tests of single sequences share."""

from tests.simulation.writers import Interruption


def meanwhile(world, *changes, at="planned", watch=True):
    """acme makes these changes, and `watch` acts on each."""

    def happen():
        for change in changes:
            world.change("acme", **change)
            if watch:
                world.let_watch_work()

    return Interruption(at, "acme", happen)


def history(world):
    return [f"{entry.subscription['plan']} {entry.state}" for entry in world.history("acme") if entry.changes]
