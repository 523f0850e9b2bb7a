"""The cluster in memory, and the steps of a turn of `watch` against it."""

from unittest import mock

from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.run import remembering
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan
from kubedc_quota.run.rereading import Version, version_of
from kubedc_quota.run.writes import carry_out
from kubedc_quota.testing.hnc import TenantCluster
from tests.reports.support import fleet_of


class World(TenantCluster):
    def __init__(self, *lineages):
        """Each is a namespace and its ancestors, as in "acme-dev acme"."""
        super().__init__()
        for each in ("kube-dc", "rook-ceph", *lineages):
            self.add_namespace(*each.split())

    def plan(self, organizations, changes=None, mode=Mode.REPORT, **settings):
        """It only reads, and by default runs no guard. The other arguments are those of `fleet_of`."""
        return plan(fleet_of(organizations, changes, **settings), self, mode)

    def carry_out(self, change_set, actions=tuple(Action), await_quota=lambda: None):
        """Returns what was not made. HNC is taken to have answered once `await_quota` has been called."""
        fleet, left = change_set.fleet, []

        def look(names):
            await_quota()
            return {name: Reconciliation(name, None, read_live(self, fleet.settings, name)) for name in names}

        for result in change_set:
            name = result.name
            version = version_of(fleet, name, change_set.planned_at) if fleet.sources else Version()
            with mock.patch.object(remembering, "await_status"):
                steps = carry_out(self, fleet.settings, name, result.doing(*actions), version, look)
            left += [f"{name}: {each['text']}" for each in steps]
        return left

    def deploy(self, organizations, changes=None, **settings):
        assert self.carry_out(self.plan(organizations, changes, **settings)) == []
        self.settle()
        return self
