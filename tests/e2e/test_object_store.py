"""The S3 quota on a real Ceph gateway. Rook's operator is a stand-in."""

import json
import socket

import pytest
from botocore.exceptions import ClientError

from kubedc_quota.cluster.gateway import ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE
from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from tests.e2e.harness import await_enforcement, billing, eventually, hard_of
from tests.e2e.watching import cpu_becomes
from tools.fakes.rook import RookStandIn, user_of
from tools.sandbox.ceph import Gateway, Keys

MI = 2**20

PLANS = {"plans.dev-pool.objectStorage": 1, "plans.dev-pool.maxBuckets": 2, "plans.pro-pool.objectStorage": 2}


@pytest.fixture(scope="module")
def gateway():
    with Gateway() as running:
        yield running


@pytest.fixture(scope="module")
def rook(cluster, gateway):
    with RookStandIn(cluster, gateway) as running:
        yield running


@pytest.fixture
def measured(project, gateway):
    project.configure(objectStore={"adminUrl": gateway.url})
    project.env |= dict(zip((ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE), gateway.reader, strict=True))
    project.write_plans(PLANS)


def answer(call, **arguments):
    try:
        return call(**arguments)["ResponseMetadata"]["HTTPStatusCode"]
    except ClientError as error:
        return error.response["ResponseMetadata"]["HTTPStatusCode"]


def fill(s3, bucket, megabytes):
    """A copy shares its data with the original, but counts in full."""
    s3.put_object(Bucket=bucket, Key="part-0", Body=bytes(100 * MI))
    for number in range(1, megabytes // 100):
        s3.copy_object(Bucket=bucket, Key=f"part-{number}", CopySource=f"{bucket}/part-0")


def user_key(name):
    return ObjectKey(kinds.S3_USER, "rook-ceph", name)


def stored(project, name, env=None):
    report = project.quotactl("usage", name, "-o", "json", env=env)
    return json.loads(report.stdout)["resources"]["objectStorage"]["used"], report.stderr


def test_uploads_follow_the_plan_and_the_subscription_with_the_same_keys(
    project, cluster, gateway, rook, tenant, measured
):
    acme = tenant("acme")

    def move_to(plan, state="active"):
        project.write_organizations({acme: {"plan": plan, "subscription": state}})
        project.up()
        eventually(lambda: rook.has_reconciled(user_key(acme)))

    def upload(size):
        return answer(s3.put_object, Bucket=acme, Key=f"of-{size}", Body=bytes(size))

    move_to("dev-pool")
    s3 = rook.client_of(acme)
    assert [answer(s3.create_bucket, Bucket=acme + each) for each in ("", "-2", "-3")] == [200, 200, 400]
    fill(s3, acme, 1000)
    gateway.sync_usage(acme)
    assert (upload(30 * MI), upload(MI)) == (403, 200)

    move_to("pro-pool")
    assert (upload(30 * MI), answer(s3.create_bucket, Bucket=f"{acme}-3")) == (200, 200)
    assert stored(project, acme)[0] == "1031Mi"
    await_enforcement(cluster, acme)
    assert project.quotactl("simulate-downgrade", acme, "dev-pool").returncode == 1
    project.write_organizations({acme: "dev-pool"})
    assert "objectStorage 1Gi, but 1031Mi is in use" in project.preview(fails=True)

    move_to("pro-pool", "suspended")
    assert (upload(1), upload(0), answer(s3.create_bucket, Bucket=f"{acme}-4")) == (403, 403, 403)
    assert s3.get_object(Bucket=acme, Key=f"of-{MI}")["Body"].read() == bytes(MI)
    assert answer(s3.delete_object, Bucket=acme, Key=f"of-{MI}") == 204

    move_to("pro-pool")
    assert (upload(1), upload(0), answer(s3.create_bucket, Bucket=f"{acme}-4")) == (200, 200, 200)
    assert cluster.get(user_key(acme))["spec"]["quotas"] == {"maxSize": "2Gi"}
    project.assert_settled()


@pytest.mark.extended
def test_claimed_buckets_count_and_are_blocked_while_lapsed(
    project, sandbox, cluster, rook, tenant, measured, start_watch
):
    acme = tenant("acme", ["dev"], billing("dev-pool"))
    project.configure(organizations="cluster", objectStore={**project.settings["objectStore"], "blockClaims": True})
    project.up()
    eventually(lambda: rook.has_reconciled(user_key(acme)))
    configs = {
        "plain": {},
        "capped": {"additionalConfig": {"maxSize": "5Gi"}},
        "owned": {"additionalConfig": {"bucketOwner": acme}},
    }
    keys = {name: ObjectKey(kinds.BUCKET_CLAIM, f"{acme}-dev", name) for name in configs}
    sandbox.apply(
        {
            "apiVersion": key.kind.api_version,
            "kind": key.kind.name,
            "metadata": {"name": name, "namespace": key.namespace},
        }
        | {"spec": {"storageClassName": "bucket", "bucketName": f"{acme}-{name}", **configs[name]}}
        for name, key in keys.items()
    )

    def uploads():
        eventually(lambda: all(map(rook.has_reconciled, [user_key(acme), *keys.values()])))
        return [answer(clients[name].put_object, Bucket=f"{acme}-{name}", Key="empty", Body=b"") for name in keys]

    def claims():
        found = [cluster.get(key) for key in keys.values()]
        managers = {entry["manager"] for each in found for entry in each["metadata"]["managedFields"]}
        return [(each["spec"], each["metadata"].get("annotations")) for each in found], "kubedc-quota" in managers

    eventually(lambda: all(map(rook.has_reconciled, keys.values())))
    clients = {
        name: rook.client_of(acme if name == "owned" else user_of(cluster.get(key))) for name, key in keys.items()
    }
    began = claims()
    fill(clients["plain"], f"{acme}-plain", 600)
    fill(clients["capped"], f"{acme}-capped", 600)
    over = f"{acme} stores 1200Mi in its buckets together, and its plan allows 1Gi."
    checks = {
        each["check"]: each["details"] for each in json.loads(project.quotactl("doctor", "-o", "json").stdout)["checks"]
    }
    assert (checks["s3-use"], len(checks["bucket-claims"])) == ([over], 2)
    assert over in project.quotactl("drift").stderr

    watch = start_watch()
    eventually(lambda: watch.metric(f'used{{organization="{acme}",resource="objectStorage"}}') == 1200 * MI)
    assert watch.events("finding", message=over)
    annotate(cluster, acme, lambda _: billing("dev-pool", "suspended"))
    eventually(lambda: uploads() == [403, 403, 403])
    cluster.patch(keys["capped"], {"spec": {"additionalConfig": {"maxSize": "1Ti", "maxObjects": None}}})
    eventually(lambda: cluster.get(keys["capped"])["spec"]["additionalConfig"]["maxSize"] == "0")
    annotate(cluster, acme, lambda _: billing("pro-pool"))
    cpu_becomes(cluster, acme, "8300m")
    eventually(lambda: claims() == began)
    assert uploads() == [200, 200, 200]


def test_a_lapse_blocks_at_the_gateway_and_loses_no_policy_rule_or_backup(
    project, sandbox, cluster, gateway, rook, tenant, measured, start_watch
):
    acme = tenant("acme", ["dev"], billing("dev-pool"))
    project.configure(organizations="cluster")
    keys = {name: ObjectKey(kinds.BUCKET_CLAIM, f"{acme}-dev", name) for name in ("site", "db-backups")}
    for name, key in keys.items():
        spec = {"storageClassName": "bucket", "bucketName": f"{acme}-{name}"}
        cluster.create(key.kind, {"metadata": {"name": name, "namespace": key.namespace}, "spec": spec})
    project.up()
    eventually(lambda: all(map(rook.has_reconciled, keys.values())))
    clients = {name: rook.client_of(user_of(cluster.get(key))) for name, key in keys.items()}
    s3, site = clients["site"], f"{acme}-site"
    public = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": f"arn:aws:s3:::{site}/*"}
    s3.put_bucket_policy(Bucket=site, Policy=json.dumps({"Version": "2012-10-17", "Statement": [public]}))
    rule = {"ID": "logs", "Status": "Enabled", "Filter": {"Prefix": "logs/"}, "Expiration": {"Days": 3}}
    s3.put_bucket_lifecycle_configuration(Bucket=site, LifecycleConfiguration={"Rules": [rule]})

    def uploads():
        return [answer(each.put_object, Bucket=f"{acme}-{name}", Key="a", Body=b"") for name, each in clients.items()]

    def rules():
        eventually(lambda: rook.has_reconciled(keys["site"]))
        return [answer(each, Bucket=site) for each in (s3.get_bucket_policy, s3.get_bucket_lifecycle_configuration)]

    def become(state):
        annotate(cluster, acme, lambda _: billing("dev-pool", state))

    become("suspended")
    assert f"still take uploads: {acme}-dev/site. To block them" in project.up()
    assert uploads() == [200, 200]

    project.env |= dict(zip((ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE), gateway.blocker, strict=True))
    assert project.quotactl("drift", "--fix").returncode == 0
    assert (uploads(), rules()) == ([403, 200], [200, 200])
    project.assert_settled()
    become("active")
    project.up()
    assert (uploads(), rules()) == ([200, 200], [200, 200])

    watch = start_watch()
    for state, answers in (("canceled", [403, 200]), ("active", [200, 200])):
        become(state)
        eventually(lambda answers=answers: uploads() == answers)
    watch.stop()
    assert rules() == [200, 200]
    assert gateway.blocker.secret_key not in project.pulumi("stack", "export", "--show-secrets")

    become("suspended")
    project.configure(objectStore={"blockClaims": True})
    project.up()
    assert (rules(), uploads()) == ([404, 404], [403, 200])


def test_no_write_revokes_a_key_where_the_gateway_counts_them(project, cluster, gateway, rook, tenant, measured):
    acme = tenant("acme")
    project.env |= dict(zip((ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE), gateway.blocker, strict=True))
    project.write_organizations({acme: "dev-pool"})
    project.up()
    eventually(lambda: rook.has_reconciled(user_key(acme)))
    rook.add_key(acme, Keys(f"SPARE{acme}".replace("-", ""), "spare-secret"))

    project.write_organizations({acme: "pro-pool"})
    assert f"{acme} (2 keys, of which Rook would keep 1)" in project.up(fails=True)
    assert (hard_of(cluster, acme)["requests.cpu"], len(rook.keys_of(acme))) == ("8300m", 2)

    cluster.patch(user_key(acme), {"spec": {"displayName": "anyone else's change"}})
    eventually(lambda: len(rook.keys_of(acme)) == 1)
    project.up()
    assert cluster.get(user_key(acme))["spec"]["quotas"]["maxSize"] == "2Gi"


@pytest.mark.extended
def test_a_gateway_that_is_down_makes_s3_use_unknown_and_holds_up_no_quota(project, cluster, gateway, tenant, measured):
    acme = tenant("acme")
    project.write_organizations({acme: "pro-pool"})
    project.up()
    used, said = stored(project, acme, {SECRET_KEY_VARIABLE: "not-the-secret-key"})
    assert (used, "answered 403. Check the keys" in said, "not-the-secret-key" in said) == (None, True, False)

    with socket.create_server(("127.0.0.1", 0)) as silent:
        project.configure(objectStore={"adminUrl": f"http://127.0.0.1:{silent.getsockname()[1]}"})
        project.write_organizations({acme: "dev-pool"})
        assert "S3 use is unknown" in project.up()
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"
    assert gateway.reader.secret_key not in project.pulumi("stack", "export", "--show-secrets")
