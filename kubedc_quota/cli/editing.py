"""The commands `set` and `export`, and the steps that `set` shares with `move`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from kubedc_quota.cli.options import Format, Inputs, Output, Yes
from kubedc_quota.cli.output import FINDINGS, confirm, print_json, tell, warn
from kubedc_quota.errors import CannotRunError, counted, listing, printable

if TYPE_CHECKING:
    from kubedc_quota.moving.edits import Edits
    from kubedc_quota.reports.impact.compare import Impact
    from kubedc_quota.run.fleet import Fleet


def set_(
    inputs: Inputs,
    organization: Annotated[str, typer.Argument(metavar="ORG", help="The organization.")],
    fields: Annotated[
        list[str],
        typer.Argument(
            metavar="FIELD=VALUE...", help="Such as plan=pro-pool or labels.wave=canary. FIELD= removes a field."
        ),
    ],
    yes: Yes = False,
    output: Output = Format.TEXT,
) -> None:
    """Change one organization's entry, in its file or in its annotations."""
    from kubedc_quota.moving.setting import EntryChange

    edits = open_edits(inputs, needs_cluster=False)
    planned = EntryChange(edits, organization, fields)
    if planned.changes:
        effect, cautions = _effect(edits, organization, planned.after)
        propose([*edits.diff(), *effect], [*planned.warnings, *cautions], output, ask=not yes)
    else:
        propose([f"{organization} has those values already."], planned.warnings, output, ask=False)
    if failure := edits.carry_out(f"quotactl set {', '.join(planned.changes)}").get(organization):
        raise CannotRunError(f"{organization} was not changed: {failure}")
    if output is Format.JSON:
        print_json({"organization": organization, "changes": planned.changes})
    elif planned.changes:
        tell(next_step(edits))


def export(inputs: Inputs, yes: Yes = False, output: Output = Format.TEXT) -> None:
    """Write the files' entries to the Organizations' annotations, so that `organizations: cluster` changes nothing."""
    from kubedc_quota.cluster.queries import ORGANIZATIONS
    from kubedc_quota.moving.exporting import Export
    from kubedc_quota.reports.subjects import unsharded
    from kubedc_quota.run.fleet import Sources, connect, load_catalogue

    stack = unsharded(inputs.stack())
    if stack.settings.live_organizations:
        raise CannotRunError("This stack reads annotations already. Name the files to export with --organizations.")
    cluster = connect(stack.settings)
    sources = Sources.read(stack, load_catalogue(stack, cluster))
    objects = list(cluster.list(ORGANIZATIONS))
    fleet = sources.fleet(objects, inputs.now())
    planned = Export(fleet, cluster, objects)

    cautions = [f"{name}: {gap}" for name, gap in planned.gaps]
    cautions += map(str, replace(fleet, annotations={}).withheld_addresses(assume_annotated=True))
    if private := planned.with_private_terms:
        cautions.append(
            f"Whoever can read an Organization can then read its price, labels and reasons: {listing(private)}."
        )
    lines = list(planned.diff())
    if planned.with_projects:
        lines.append(f"Project quotas stay in force, and pass to the admins of {listing(planned.with_projects)}.")
    lines.append(f"{counted(len(planned.changes), 'Organization')} to annotate.")
    propose(lines, cautions, output, ask=bool(planned.changes) and not yes)

    known_gaps = len(planned.gaps)
    planned.carry_out()
    warn(f"{name} was not annotated: {gap}" for name, gap in planned.gaps[known_gaps:])
    if output is Format.JSON:
        gaps = [{"organization": name, "reason": gap} for name, gap in planned.gaps]
        print_json({"annotated": list(planned.changes), "gaps": gaps})
    if planned.gaps:
        tell(f"Do not switch yet: `organizations: cluster` would change {listing({name for name, _ in planned.gaps})}.")
        raise typer.Exit(FINDINGS)
    tell("The annotations say what the files say, so `organizations: cluster` changes nothing.")


def open_edits(inputs: Inputs, *, needs_cluster: bool) -> "Edits":
    """Loads the fleet for editing. Unless `needs_cluster` is set, files can be edited without a kubeconfig."""
    from kubedc_quota.moving.edits import Edits, texts_of
    from kubedc_quota.reports.in_force import read_fleet_in_force
    from kubedc_quota.reports.subjects import unsharded
    from kubedc_quota.run.fleet import connect, load_fleet

    stack = unsharded(inputs.stack())
    now = inputs.now()
    cluster = None
    texts = texts_of(stack)
    try:
        cluster = None if stack.settings.render_to else connect(stack.settings)
    except CannotRunError as error:
        if needs_cluster or stack.settings.reads_cluster:
            raise
        warn([f"Usage is not checked. {error}"])
    fleet = load_fleet(stack, now, cluster)
    return Edits(stack, read_fleet_in_force(fleet, cluster) if cluster else fleet, cluster, texts)


def propose(lines: list[str], warnings: list[str], output: Format, *, ask: bool) -> None:
    """Shows a change and its warnings. With `ask`, ends the command unless the user confirms."""
    shown = "\n".join(map(printable, lines))
    if output is Format.TEXT:
        print(shown, flush=True)
    warn(filter(None, warnings))
    if ask:
        confirm(shown if output is Format.JSON else "")


def next_step(edits: "Edits") -> str:
    if edits.is_live:
        return "Annotated. The next run, or `watch`, applies the change."
    return "Edited. Review it with `quotactl impact`, and commit it."


def _effect(edits: "Edits", name: str, after: "Fleet") -> tuple[list[str], list[str]]:
    """The lines that say what changes now and at the organization's `next`, and the warnings about both."""
    from kubedc_quota.moving.foretelling import fleets_around, foretell_brake, foretell_brake_at
    from kubedc_quota.quota.fields import format_start
    from kubedc_quota.reports.impact.compare import with_cluster
    from kubedc_quota.reports.impact.wording import alerts

    impact = _impact(name, edits.fleet, after)
    if edits.cluster and impact.needs_cluster:
        impact = with_cluster(impact, edits.cluster)
    lines = list(_impact_lines(impact, name)) or [f"{name} keeps its limits and its price."]
    warnings = [f"{text}: {name}." for text, _ in alerts(impact)]
    warnings += [f"{name} would be over quota: {shortfall}." for shortfall in impact.over_quota.get(name, [])[:10]]
    if impact.refused:
        warnings.append(f"A run refuses this until {name} fits, or the setting allowBelowUsage names it.")
    warnings.append(foretell_brake(edits, after, is_below_usage=bool(impact.over_quota)))
    if move := after.entitlements[name].organization.next:
        lines += _impact_lines(_impact(name, *fleets_around(edits, move.at)), f"From {format_start(move.at)}, {name}")
        warnings.append(foretell_brake_at(edits, move.at))
    return lines, warnings


def _impact(name: str, before: "Fleet", after: "Fleet") -> "Impact":
    """The difference between the two fleets, for this organization alone."""
    from kubedc_quota.reports.impact.baseline import Baseline
    from kubedc_quota.reports.impact.compare import compare

    def alone(fleet: "Fleet") -> "Fleet":
        own = {name: fleet.entitlements[name]} if name in fleet.entitlements else {}
        return replace(fleet, entitlements=own, roster=replace(fleet.roster, unreadable={}))

    return compare("", Baseline("", "", before.settings, alone(before)), alone(after))


def _impact_lines(impact: "Impact", subject: str) -> Iterator[str]:
    from kubedc_quota.reports.impact.wording import EFFECTS, sides

    for effect, changes, _ in impact.groups:
        yield f"{subject} ({EFFECTS[effect]})"
        width = max(len(change.field) for change in changes)
        yield from (f"  {change.field:{width}}  {' → '.join(sides(change, effect))}" for change in changes)
