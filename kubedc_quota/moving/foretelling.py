"""Predicts whether the brake will block an edit, so that the operator learns of it before making the edit."""

from datetime import datetime, timedelta

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.writers import note_in, writers_key
from kubedc_quota.moving.edits import Edits
from kubedc_quota.quota.brake import Brake
from kubedc_quota.quota.fields import format_start
from kubedc_quota.run.brake import brake_of
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan


def foretell_brake(edits: Edits, after: Fleet, *, is_below_usage: bool = False) -> str:
    """The brake's message if the next run will block an edited organization, or else an empty text."""
    if after.settings.render_to:
        return ""
    brake = Brake.foresee(edits.fleet.entitlements, after.entitlements, edits.changes, {}, after.settings)
    if edits.cluster and (brake.found or is_below_usage):
        brake = _brake_of_next_run(after, edits.cluster)
    return str(brake) if edits.changes.keys() & set(brake.blocked) else ""


def foretell_brake_at(edits: Edits, moment: datetime) -> str:
    """Like `foretell_brake`, for the run at `moment`. Every other change that falls due then counts too."""
    if edits.fleet.settings.render_to:
        return ""
    before, after = fleets_around(edits, moment)
    brake = Brake.foresee(before.entitlements, after.entitlements, after.entitlements, {}, after.settings)
    return f"On {format_start(moment)}: {brake}" if edits.changes.keys() & set(brake.blocked) else ""


def fleets_around(edits: Edits, moment: datetime) -> tuple[Fleet, Fleet]:
    """The edited fleet one second before `moment`, and at `moment`."""
    return edits.edited_fleet(moment - timedelta(seconds=1)), edits.edited_fleet(moment)


def _brake_of_next_run(fleet: Fleet, cluster: Cluster) -> Brake:
    """Also counts the last hour's disruptions, changes that are blocked, and edits that no run has made yet."""
    change_set = plan(fleet, cluster, Mode.STATUS)
    note = note_in(change_set.inventory.get(writers_key(fleet.settings)), fleet.settings)
    return brake_of(change_set, note, None)
