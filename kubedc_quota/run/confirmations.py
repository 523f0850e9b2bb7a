"""Three things that an operator must confirm: a takeover, a limit below usage, and a run on another stack's cluster.

The fourth, a large number of disruptions, is in brake.py.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from kubedc_quota.quota.brake import confirmation, digest_of_change, token_for
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.result import Cause, Reconciliation
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet

_SETTINGS = {Cause.FOREIGN: ("take_over", "takeOver"), Cause.BELOW_USAGE: ("allow_below_usage", "allowBelowUsage")}
"""The setting that confirms each cause, as Python and as a stack's file spell it."""


def with_tokens_redeemed(settings: Settings, results: Iterable[Reconciliation]) -> Settings:
    """Adds the names that a confirmation token stands for to the setting that has the token.

    A token is valid only while exactly the organizations that it was offered for are blocked.
    """
    results = list(results)
    for cause, (setting, _) in _SETTINGS.items():
        given = getattr(settings, setting)
        blocked = _blocked_by(cause, results) if given else {}
        if blocked and token_for(cause.name, blocked) in given and not blocked.keys() <= set(given):
            return settings.model_copy(update={setting: [*given, *blocked]})
    return settings


def offers(results: Iterable[Reconciliation]) -> Iterator[str]:
    """The commands that confirm several organizations with one token. A single organization needs only its name."""
    results = list(results)
    for cause, (_, setting) in _SETTINGS.items():
        blocked = _blocked_by(cause, results)
        if len(blocked) > 1:
            command = confirmation(setting, token_for(cause.name, blocked))
            yield f"To add just these {len(blocked):,} to {setting}: {command}"


def _blocked_by(cause: Cause, results: Iterable[Reconciliation]) -> dict[str, object]:
    """The names that this cause blocks, each with a value that tells the blocked change from a later change."""
    blocked: dict[str, object] = {}
    for result in results:
        if not any(obstacle.cause is cause for obstacle in result.obstacles):
            continue
        uids = sorted(str(dig(change.existing, "metadata", "uid")) for change in result.blocked if change.existing)
        if not result.name:
            blocked |= {change.key.name: uids for change in result.blocked}
        elif cause is Cause.FOREIGN or result.entitlement is None:
            blocked[result.name] = uids
        else:
            blocked[result.name] = digest_of_change(result.entitlement)
    return blocked


def stack_after(fleet: Fleet, deployed: Mapping[str, Any]) -> Mapping[str, Any]:
    """The stack that the writers' note names after this run. A later shard leaves the first shard's name in place."""
    ours = _identity_of(fleet)
    is_another_shard = ours and ours["name"] != deployed.get("name") and _is_same_stack(ours, deployed)
    return deployed if is_another_shard or not ours else ours


def _identity_of(fleet: Fleet) -> dict[str, Any]:
    """Empty if the fleet does not come from a stack's config, as with the component `OrganizationQuota`."""
    if not (fleet.sources and (name := fleet.sources.stack.short_name)):
        return {}
    return {"name": name, "organizations": fleet.settings.organizations, "sharded": fleet.settings.shard.total > 1}


def another_stack(change_set: ChangeSet, deployed: Mapping[str, Any]) -> str:
    """If another stack deployed this cluster's quotas, the message that refuses the run. Otherwise empty.

    Shards have different stack names, so they are recognized by having the same setting `organizations`.
    """
    settings, ours = change_set.fleet.settings, _identity_of(change_set.fleet)
    if not (ours and deployed) or _is_same_stack(ours, deployed) or settings.takes_over(deployed["name"]):
        return ""
    listed = [result.name for result in change_set.organizations]
    if listed and all(map(settings.takes_over, listed)):
        return ""
    return (
        f"The stack {deployed['name']} deployed this cluster's quotas, and this is {ours['name']}. Check KUBECONFIG "
        f"and the setting context. To share the cluster, set another owner. To replace that stack, add "
        f"{deployed['name']} to the setting takeOver."
    )


def _is_same_stack(ours: Mapping[str, Any], deployed: Mapping[str, Any]) -> bool:
    is_sharded = ours["sharded"] or deployed.get("sharded")
    return ours["name"] == deployed.get("name") or bool(
        is_sharded and ours["organizations"] == deployed.get("organizations")
    )
