import copy

from kubedc_quota.quota import kinds
from kubedc_quota.reconcile.comparison import differences, removal_patch

LIMITS = {
    "metadata": {},
    "spec": {"limits": [{"type": "Container", "max": {"cpu": "4"}}, {"type": "Pod", "max": {"cpu": "8"}}]},
}


def found(kind, desired, existing):
    return [(found.field, found.desired, found.existing) for found in differences(kind, desired, existing)]


def test_quantities_compare_by_value_but_a_configmaps_text_does_not():
    def with_body(body, value):
        return {"metadata": {}, body: {"limit": value}}

    assert found(kinds.HRQ, with_body("spec", "1k"), with_body("spec", 1000)) == []
    assert found(kinds.CONFIG_MAP, with_body("data", "1000"), with_body("data", "1k")) == [("data.limit", "1000", "1k")]


def test_an_inserted_list_item_is_one_difference_and_the_list_is_written_back_whole():
    existing = copy.deepcopy(LIMITS)
    existing["spec"]["limits"].insert(0, extra := {"type": "Pod", "min": {"cpu": "1"}})
    assert found(kinds.LIMIT_RANGE, LIMITS, existing) == [("spec.limits[0]", None, extra)]
    assert removal_patch(LIMITS, differences(kinds.LIMIT_RANGE, LIMITS, existing)) == {"spec": LIMITS["spec"]}


def test_an_added_key_is_patched_out_alone():
    desired, existing = (
        {"metadata": {}, "spec": {"hard": hard}} for hard in ({"pods": "1"}, {"pods": "1", "a.b/c": "2"})
    )
    assert removal_patch(desired, differences(kinds.HRQ, desired, existing)) == {"spec": {"hard": {"a.b/c": None}}}


def test_other_peoples_labels_and_an_s3_users_keys_and_op_mask_are_not_drift():
    desired = {"metadata": {"labels": {"ours": "1"}}, "spec": {"store": "s"}}
    existing = {
        "metadata": {"labels": {"ours": "1", "team": "x"}},
        "spec": {"store": "s", "keys": [{}], "opMask": ["read"]},
    }
    assert found(kinds.S3_USER, desired, existing) == []


def test_a_default_that_was_changed_is_drift():
    def webhook(**fields):
        return {"metadata": {}, "webhooks": [{"name": "w", **fields}]}

    assert found(kinds.WEBHOOK, webhook(), webhook(namespaceSelector={}, matchPolicy="Equivalent")) == []
    narrowed = {"matchLabels": {"never": "true"}}
    assert found(kinds.WEBHOOK, webhook(), webhook(namespaceSelector=narrowed)) == [
        ("webhooks[0].namespaceSelector", None, narrowed)
    ]
