"""The cluster-wide admission objects: the policy that protects quotas from tenants, and the public-IP webhook."""

import json
from contextlib import suppress

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, dig
from kubedc_quota.quota.manifests import manifest
from kubedc_quota.quota.quota_keys import HNC_NEEDS
from kubedc_quota.quota.settings import Protection, Settings

POLICY_KEY = ObjectKey(kinds.POLICY, "", names.PROTECTION_POLICY)
BINDING_KEY = ObjectKey(kinds.POLICY_BINDING, "", names.PROTECTION_POLICY)
TREE_BINDING_KEY = ObjectKey(kinds.POLICY_BINDING, "", "kubedc-quota-trees")
PROTECTION_KEYS = (POLICY_KEY, BINDING_KEY, TREE_BINDING_KEY)
"""All stacks on a cluster share these, so they carry no `owner` label."""
WEBHOOK_KEY = ObjectKey(kinds.WEBHOOK, "", names.EIP_WEBHOOK)
WITNESS_KEY = ObjectKey(kinds.WEBHOOK, "", f"{names.EIP_WEBHOOK}-witness")
"""A second webhook configuration, which the server creates itself. It never refuses a request."""
WEBHOOK_PATH = "/admission/eips"

Exemptions = dict[str, list[str]]
"""The exemptions that a stack's `protectQuotas` adds to the policy, by the name of the setting."""

_LABELS = {"app.kubernetes.io/managed-by": names.FIELD_MANAGER}
_PLAN_OBJECT_NAMES = {
    kinds.HRQ: names.PLAN_QUOTA,
    kinds.LIMIT_RANGE: names.LIMIT_RANGE,
    kinds.CONFIG_MAP: names.EIP_QUOTA,
}
_BY_OWNER = "exemptionsByOwner"
"""A policy variable that no expression reads.

It records which owner asked for each exemption, so that one stack does not remove another's.
"""
_PLAN_MESSAGE = "This object comes from the billing plan and only kubedc-quota may change it. Change the plan instead."
_TREE_MESSAGE = "This ties the project to its organization's quota, so only the platform may change it."
_GARBAGE_COLLECTORS = (
    "system:serviceaccount:kube-system:generic-garbage-collector",
    "system:serviceaccount:kube-system:namespace-controller",
    # Both of the above, where the controller manager runs without service-account credentials.
    "system:kube-controller-manager",
)


def admission_manifests(settings: Settings) -> list[Manifest]:
    objects = [protection_policy(settings), *_bindings()] if settings.protect_quotas.enabled else []
    if settings.eip_webhook.enabled:
        objects.append(manifest(WEBHOOK_KEY, {names.OWNER: settings.owner}, webhooks=_eip_webhooks(settings)))
    return objects


def protection_policy(settings: Settings, existing: Manifest | None = None) -> Manifest:
    """The policy with this stack's exemptions, and those that the `existing` policy records for other stacks.

    Once every stack has run, they all compute the same policy.
    """
    by_owner = {**_recorded_exemptions(existing), settings.owner: _exemptions(settings.protect_quotas)}
    spec = _protection_spec({owner: by_owner[owner] for owner in sorted(by_owner) if by_owner[owner]})
    return manifest(POLICY_KEY, _LABELS, spec=spec)


def _exemptions(protection: Protection) -> Exemptions:
    """The exemptions that differ from the defaults."""
    defaults = Protection()
    by_setting = {
        "deployers": protection.deployers,
        "exemptGroups": [group for group in protection.exempt_groups if group not in defaults.exempt_groups],
        "hncNamespace": [] if protection.hnc_namespace == defaults.hnc_namespace else [protection.hnc_namespace],
    }
    return {setting: sorted(set(values)) for setting, values in by_setting.items() if values}


def _recorded_exemptions(policy: Manifest | None) -> dict[str, Exemptions]:
    """The exemptions in the policy, by owner.

    Empty if a manual edit damaged the record. Each stack then adds its own exemptions again.
    """
    for variable in dig(policy, "spec", "variables") or ():
        if variable["name"] == _BY_OWNER:
            with suppress(ValueError, TypeError, AttributeError):
                return {
                    owner: {setting: [str(value) for value in values] for setting, values in exemptions.items()}
                    for owner, exemptions in json.loads(variable["expression"]).items()
                }
    return {}


def _bindings() -> list[Manifest]:
    """Two bindings: one for objects with an `owner` label, and one for the namespaces in an organization's tree.

    A policy cannot look up a namespace's HRQ. But HNC copies our LimitRange, with its labels, into each namespace of
    the tree, and the API server can pass that copy to the policy as its parameter.
    """
    spec = {"policyName": names.PROTECTION_POLICY, "validationActions": ["Deny"]}
    has_owner = {"objectSelector": {"matchExpressions": [{"key": names.OWNER, "operator": "Exists"}]}}
    limit_range = {"name": names.LIMIT_RANGE, "parameterNotFoundAction": "Allow"}
    return [
        manifest(BINDING_KEY, _LABELS, spec={**spec, "matchResources": has_owner}),
        manifest(TREE_BINDING_KEY, _LABELS, spec={**spec, "paramRef": limit_range}),
    ]


def _rule(kind: Kind, *operations: str) -> Manifest:
    return {
        "apiGroups": [kind.group],
        "apiVersions": ["*"],
        "resources": [kind.plural],
        "operations": list(operations),
        "scope": "Namespaced",
    }


def _cel(value: object) -> str:
    """The value as a CEL literal. JSON is valid CEL, and its escaping keeps a user's name from being read as code."""
    return json.dumps(value, ensure_ascii=False)


def _has_cluster_right(verb: str, kind: Kind, name: str = "") -> str:
    """A CEL test that the requester has this right cluster-wide. No role in a tenant's namespace can give that."""
    named = f".name({_cel(name)})" if name else ""
    return f"authorizer.group({_cel(kind.group)}).resource({_cel(kind.plural)}){named}.check({_cel(verb)}).allowed()"


def _has_owner(subject: str) -> str:
    return f"({subject} != null && {subject}.metadata.?labels[?{_cel(names.OWNER)}].hasValue())"


def _exemption_variables(by_owner: dict[str, Exemptions]) -> dict[str, str]:
    """The CEL variables that say who is exempt.

    Each authorizer check has its own variable, because one check uses a third of an expression's cost budget.
    """

    def named(setting: str) -> list[str]:
        return sorted({value for exemptions in by_owner.values() for value in exemptions.get(setting, ())})

    hnc = [f"system:serviceaccounts:{namespace}" for namespace in named("hncNamespace") or [Protection().hnc_namespace]]
    return {
        "isNamed": f"request.userInfo.username in {_cel([*_GARBAGE_COLLECTORS, *named('deployers')])}"
        f" || request.userInfo.groups.exists(group, group in {_cel([*hnc, *named('exemptGroups')])})",
        # Such a user could remove the policy anyway. This also keeps the policy from locking out its own writer.
        "mayPatchPolicy": _has_cluster_right("patch", kinds.POLICY, names.PROTECTION_POLICY),
        # Payments must still take effect if the deployer in deploy/rbac.yaml loses the right to patch the policy.
        "isDeployer": "request.userInfo.username.endsWith(':kubedc-quota-deployer')"
        f" && {_has_cluster_right('patch', kinds.HRQ, names.PLAN_QUOTA)}",
        "isExempt": "variables.isNamed || variables.mayPatchPolicy || variables.isDeployer",
        # Kube-DC's own controllers, which create and delete projects.
        "managesProjects": _has_cluster_right("delete", kinds.NAMESPACE),
        # Our server and Kube-DC's backend.
        "managesProjectQuotas": _has_cluster_right("patch", kinds.RESOURCE_QUOTA, names.PROJECT_QUOTA),
    }


def _protection_spec(by_owner: dict[str, Exemptions]) -> Manifest:
    resource = "request.resource.resource"
    from_the_plan = _cel({kind.plural: name for kind, name in _PLAN_OBJECT_NAMES.items()})
    parent = "spec.?parent.orValue('')"
    anchor = f"metadata.?annotations[?{_cel(names.HNC_SUBNAMESPACE_OF)}].orValue('')"
    variables = {
        # Taken from the object, because the request has no name when a whole collection is deleted.
        "name": "(object != null ? object : oldObject).metadata.name",
        "isFromThePlan": f"{resource} in {from_the_plan} && variables.name == {from_the_plan}[{resource}]",
        "quotaName": f"{resource} == '{kinds.RESOURCE_QUOTA.plural}' ? string(variables.name) : ''",
        "isOurs": f"{_has_owner('object')} || {_has_owner('oldObject')}",
        "isInOurTree": _has_owner("params"),
        **_exemption_variables(by_owner),
        **({_BY_OWNER: _cel(by_owner)} if by_owner else {}),
    }
    forbidden = {
        # In an organization's tree, nobody else may take the name of an object that we have not created yet.
        "variables.isFromThePlan && (variables.isOurs || (variables.isInOurTree && oldObject == null))": _PLAN_MESSAGE,
        f"variables.isInOurTree && variables.quotaName == '{names.HNC_QUOTA}'": _PLAN_MESSAGE,
        f"variables.isOurs && variables.quotaName == '{names.PROJECT_QUOTA}' && !variables.managesProjectQuotas": (
            "This quota is declared in the operator's files and only kubedc-quota may change it. Ask the operator."
        ),
        f"variables.isInOurTree && {resource} == '{kinds.HIERARCHY.plural}' && oldObject.?{parent} != ''"
        f" && (object == null || object.?{parent} != oldObject.?{parent}) && !variables.managesProjects": _TREE_MESSAGE,
        f"variables.isInOurTree && {resource} == 'namespaces' && object.?{anchor} != oldObject.?{anchor}"
        " && !variables.managesProjects": _TREE_MESSAGE,
        f"variables.isInOurTree && object != null"
        f" && ({resource} == '{kinds.HRQ.plural}' || variables.quotaName == '{names.PROJECT_QUOTA}')"
        f" && {_cel(sorted(HNC_NEEDS))}.exists(key, object.?spec.?hard[?key].hasValue())": (
            "A limit on resourcequotas or limitranges could keep the plan's own quota out. Leave that key out."
        ),
    }
    rules = [_rule(kind, "CREATE", "UPDATE", "DELETE") for kind in (*_PLAN_OBJECT_NAMES, kinds.RESOURCE_QUOTA)]
    rules += [_rule(kinds.HIERARCHY, "UPDATE", "DELETE"), {**_rule(kinds.NAMESPACE, "UPDATE"), "scope": "Cluster"}]
    return {
        "failurePolicy": "Fail",
        "paramKind": {"apiVersion": kinds.LIMIT_RANGE.api_version, "kind": kinds.LIMIT_RANGE.name},
        "matchConstraints": {"resourceRules": rules},
        "variables": [{"name": name, "expression": expression} for name, expression in variables.items()],
        "validations": [
            {"expression": f"!({condition}) || variables.isExempt", "message": message, "reason": "Forbidden"}
            for condition, message in forbidden.items()
        ],
    }


_IS_PUBLIC = "({0}.?spec.?externalNetworkType.orValue('') in ['public', ''] && {0}.?spec.?childRef.orValue('') == '')"


def _eip_webhooks(settings: Settings) -> list[Manifest]:
    webhook = settings.eip_webhook
    service = {"namespace": settings.platform_namespace, "name": webhook.service, "port": webhook.port}
    client: Manifest = {"url": webhook.url} if webhook.url else {"service": {**service, "path": WEBHOOK_PATH}}
    if webhook.ca_bundle:
        client["caBundle"] = webhook.ca_bundle
    # Private addresses never reach the webhook, so projects can still be created while the webhook is down.
    was_public = _IS_PUBLIC.format("oldObject")
    becomes_public = f"{_IS_PUBLIC.format('object')} && (oldObject == null || !{was_public})"
    limit = {
        "name": "eip-quota.billing.kube-dc.com",
        "admissionReviewVersions": ["v1"],
        "clientConfig": client,
        "rules": [_rule(kinds.EIP, "CREATE", "UPDATE")],
        "matchConditions": [{"name": "becomes-public", "expression": becomes_public}],
        "failurePolicy": webhook.failure_policy,
        "sideEffects": "NoneOnDryRun",
        "timeoutSeconds": 10,
    }
    # Frees the reservation of an address that is deleted just after its creation. It never blocks a delete.
    release = {
        **limit,
        "name": "eip-release.billing.kube-dc.com",
        "rules": [_rule(kinds.EIP, "DELETE")],
        "matchConditions": [{"name": "was-public", "expression": was_public}],
        "failurePolicy": "Ignore",
    }
    return [limit, release]
