import itertools
import json

from kubedc_quota.quota import kinds
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.settings import Shard
from tests.e2e.faults import fingerprint
from tests.e2e.harness import create_workload, hard_of


def name_in(prefix, *shards):
    names = (f"org{number}" for number in itertools.count())
    return next(name for name in names if all(shard.includes(f"{prefix}-{name}") for shard in shards))


def test_changing_the_number_of_shards_deletes_nothing_and_restarts_nothing(project, sandbox, cluster, tenant, prefix):
    # One organization for each move from one of three shards to one of two.
    moves = itertools.product([Shard(1, 3), Shard(2, 3), Shard(3, 3)], [Shard(1, 2), Shard(2, 2)])
    organizations = sorted(tenant(name_in(prefix, *move)) for move in moves)
    workloads = [create_workload(cluster, kinds.DEPLOYMENT, name, "web", replicas=1) for name in organizations]
    project.write_organizations({name: {"plan": "dev-pool", "subscription": "canceled"} for name in organizations})
    project.configure(allowDisruptions=organizations)
    project.up()
    before = fingerprint(sandbox)

    for stacks in (["test", "two", "three"], ["test", "two"]):
        slices = []
        for number, stack in reversed(list(enumerate(stacks, start=1))):
            project.configure(stack, shard=f"{number}/{len(stacks)}")
            project.up(stack=stack)
            slices.append(list(project.outputs(stack=stack)["organizations"]))
            assert fingerprint(sandbox) == before
        assert {len(each) for each in slices} == {len(organizations) // len(stacks)}
        assert sorted(name for each in slices for name in each) == organizations
    project.pulumi("destroy", "--yes", "--skip-preview", stack="three")
    assert fingerprint(sandbox) == before
    assert {cluster.get(key)["spec"]["replicas"] for key in workloads} == {0}
    assert ["billing-plans" in project.pulumi("stack", "export", stack=stack) for stack in stacks] == [True, False]

    in_second, in_first = slices[0][0], slices[1][0]
    for name in (in_first, in_second):
        cluster.patch(hrq_key(name), {"spec": {"hard": {"pods": "99"}}})
    report = json.loads(project.quotactl("drift", "--fix", "-o", "json", stack="two").stdout)
    assert (report["clean"], [each["organization"] for each in report["mended"]]) == (True, [in_second])
    assert [hard_of(cluster, name)["pods"] for name in (in_first, in_second)] == ["99", "0"]
