"""Grants, end dates and further keys on a real control plane, and any valid catalogue on a real API server."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.errors import InvalidInputError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import entitle
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.quota.organization import Organization, State
from tests.e2e.harness import await_enforcement, billing, create_pod, create_workload, eventually, hard_of, used_of
from tests.e2e.watching import cpu_becomes
from tests.support import NOW, catalogue_with, settings_with

SERVICE_ACCOUNT = kinds.Kind("v1", "ServiceAccount", "serviceaccounts")


def soon(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


def create_node_port(cluster, namespace, name):
    spec = {"type": "NodePort", "ports": [{"port": 80}]}
    cluster.create(kinds.SERVICE, {"metadata": {"name": name, "namespace": namespace}, "spec": spec})


def test_watch_ends_a_grant_and_a_trial_by_the_clock_and_an_extra_key_spans_projects(
    project, cluster, tenant, start_watch
):
    acme = tenant("acme", ["dev", "prod"], billing("pro-pool"))
    trial = tenant("trial", annotations=billing("dev-pool", "trialing"))
    extra = {"services.nodeports": 1, "count/jobs.batch": 1, "count/widgets.example.com": 1}
    project.write_plans({"plans.pro-pool.extraQuota": extra})
    project.configure(organizations="cluster")
    watch = start_watch()
    cpu_becomes(cluster, trial, "4300m")
    annotate(cluster, acme, lambda _: {names.GRANTS: json.dumps([{"cpu": 4, "until": soon(8)}])})
    annotate(cluster, trial, lambda _: {names.ENDS_AT: soon(8)})
    cpu_becomes(cluster, acme, "12300m")
    assert hard_of(cluster, trial)["requests.cpu"] == "4300m"
    cpu_becomes(cluster, acme, "8300m")
    cpu_becomes(cluster, trial, "500m")
    annotate(cluster, trial, lambda _: {names.ENDS_AT: soon(3600)})
    cpu_becomes(cluster, trial, "4300m")

    for namespace in (f"{acme}-dev", f"{acme}-prod"):
        quota = ObjectKey(kinds.RESOURCE_QUOTA, namespace, names.HNC_QUOTA)
        eventually(lambda quota=quota: dig(cluster.get(quota), "status", "used", "services.nodeports"))
    create_node_port(cluster, f"{acme}-dev", "first")
    create_workload(cluster, kinds.JOB, f"{acme}-dev", "first")
    with pytest.raises(ClusterError, match=r"exceeded.*services\.nodeports"):
        create_node_port(cluster, f"{acme}-prod", "second")
    with pytest.raises(ClusterError, match=r"exceeded.*count/jobs\.batch"):
        create_workload(cluster, kinds.JOB, f"{acme}-prod", "second")
    assert "limits nothing by count/widgets.example.com" in project.quotactl("usage", acme).stdout
    watch.stop()
    project.up()
    project.assert_settled()


def test_the_end_of_a_grant_is_foretold_and_blocks_no_run(project, cluster, tenant):
    acme = tenant("acme")

    def lend(until):
        project.write_organizations({acme: {"plan": "dev-pool", "grants": [{"cpu": 4, "until": until}]}})

    lend(soon(86_400))
    project.up()
    await_enforcement(cluster, acme)
    for _ in range(3):
        create_pod(cluster, acme, "2", "64Mi")
    eventually(lambda: used_of(cluster, acme)["requests.cpu"] == "6")
    for report in (project.preview(), project.quotactl("usage").stdout, project.quotactl("usage", "-o", "html").stdout):
        assert "its grant of cpu 4 ends" in report and "will be over quota on requests.cpu" in " ".join(report.split())
    lend(soon(-1))
    output = project.up()
    assert "requests.cpu 4300m, but 6 is in use" in output and "safe to delete" in output
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"
    assert project.quotactl("drift").returncode == 0


CPUS = ["0", "1m", "10m", "0.1", "250m", "1", "1.5", "2e0", "64", "1k", "9e15"]
SIZES = ["0", "8", "1Ki", "1M", "1Mi", "1.1Mi", "128Mi", "0.5Gi", "1e9", "1.1Gi", "8G", "1Ti", "7Ei"]
KEYS = [
    *["services.nodeports", "hugepages-2Mi", "limits.hugepages-2Mi", "requests.hugepages-1Gi", "ephemeral-storage"],
    *["storage", "count/secrets", "count/a.b.io", "count/a..b", "requests.a.io/b", "requests.a-.io/b", "requests./b"],
    *["a.storageclass.storage.k8s.io/requests.storage", "a.deviceclass.resource.k8s.io/devices", "requests.a.io/B_1"],
]


@st.composite
def ranges(draw, values, keys):
    """In order, as few would be valid otherwise. The pod's maximum is free."""
    chosen = sorted(draw(st.lists(st.sampled_from(values), min_size=len(keys), max_size=len(keys))), key=values.index)
    return dict(zip(keys, chosen, strict=True))


@st.composite
def catalogues(draw):
    limits = draw(ranges(CPUS, ["minCPU", "defaultRequestCPU", "defaultCPU", "maxCPU"]))
    limits |= draw(ranges(SIZES, ["minMemory", "defaultRequestMem", "defaultMemory", "maxMemory"]))
    limits |= draw(ranges(SIZES, ["minPVCStorage", "maxPVCStorage"]))
    limits |= {"maxPodCPU": draw(st.sampled_from(CPUS[::-1])), "maxPodMemory": draw(st.sampled_from(SIZES[::-1]))}
    ratios = st.sampled_from(["0.5", "1", "1.15", "11"])
    return {
        "plans.pro-pool.limitRange": limits,
        "plans.pro-pool.requests.cpu": draw(st.sampled_from(CPUS[:-1])),
        "plans.pro-pool.requests.memory": draw(st.sampled_from(SIZES[4:-1])),
        "plans.pro-pool.burstRatio": draw(ratios | st.fixed_dictionaries({"cpu": ratios, "memory": ratios})),
        "plans.pro-pool.extraQuota": draw(
            st.dictionaries(st.sampled_from(KEYS), st.sampled_from(["0", "2M", "3e6", "1.5", "1Gi"]), max_size=2)
        ),
    }


def test_every_valid_catalogue_gives_objects_that_the_server_accepts_and_admits_a_plain_pod(cluster, prefix):
    namespaces = (f"{prefix}-any-{number}" for number in range(10_000))

    @settings(max_examples=100, deadline=None, suppress_health_check=list(HealthCheck))
    @given(catalogues(), st.sampled_from([State.ACTIVE, State.SUSPENDED]))
    def check(changes, state):
        try:
            catalogue = catalogue_with(changes).catalogue
        except InvalidInputError:
            assume(False)
        # The server caches a namespace's LimitRanges, so each catalogue gets a namespace of its own.
        cluster.create(kinds.NAMESPACE, {"metadata": {"name": (name := next(namespaces))}})
        entitlement = entitle(Organization(name, "pro-pool", state), catalogue, settings_with(), NOW)
        limit_range, hrq, *others = organization_manifests(entitlement, settings_with())
        cluster.apply(ObjectKey.of(limit_range), limit_range)
        for each in (hrq, *others):
            cluster.apply(ObjectKey.of(each), each, dry_run=True)
        # HNC copies the keys into a ResourceQuota, which the server checks more strictly than the HRQ.
        cluster.apply(ObjectKey(kinds.RESOURCE_QUOTA, name, "copy"), {"spec": hrq["spec"]}, dry_run=True)
        eventually(lambda: cluster.get(ObjectKey(SERVICE_ACCOUNT, name, "default")))
        assert create_pod(cluster, name)["spec"]["containers"][0]["resources"]["limits"].keys() == {"cpu", "memory"}

    check()
