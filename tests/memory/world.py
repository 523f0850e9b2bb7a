"""The cluster in memory, and the steps of a turn of `watch` against it."""

from kubedc_quota.run.rereading import overtaken
from kubedc_quota.run.run import reconcile_fleet
from kubedc_quota.run.writes import EVERYTHING, carry_out
from kubedc_quota.testing.hnc import TenantCluster
from tests.reports.support import fleet_of


class World(TenantCluster):
    def __init__(self, *lineages):
        """Each is a namespace and its ancestors, as in "acme-dev acme"."""
        super().__init__()
        for each in ("kube-dc", "rook-ceph", *lineages):
            self.add_namespace(*each.split())

    def plan(self, organizations, changes=None, **settings):
        """It only reads. The arguments are those of `fleet_of`."""
        return reconcile_fleet(fleet_of(organizations, changes, **settings), self)

    def carry_out(self, run, actions=EVERYTHING, await_quota=lambda: True):
        """Returns what was not made."""
        fleet, left = run.fleet, []
        for result in run:

            def reread(name=result.name):
                return fleet.settings.live_organizations and overtaken(
                    self, name, fleet.stated(name), fleet.settings, fleet.now
                )

            left += [
                f"{result.name}: {each['text']}"
                for each in carry_out(self, result.doing(*actions), reread, await_quota)
            ]
        return left

    def deploy(self, organizations, changes=None, **settings):
        assert self.carry_out(self.plan(organizations, changes, **settings)) == []
        self.settle()
        return self
