"""The commands that work on a project's files: `validate`, `render` and `init`."""

import json
import sys
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from kubedc_quota.cli.options import OUTPUT, Format, Inputs, Output
from kubedc_quota.cli.output import FINDINGS, print_json, tell, warn
from kubedc_quota.errors import InvalidInputError, counted


class ManifestFormat(StrEnum):
    YAML = "yaml"
    JSON = "json"


def validate(inputs: Inputs, output: Output = Format.TEXT) -> None:
    """Check the catalogue, the organizations and the settings, and report every error."""
    from kubedc_quota.run.fleet import load_fleet

    try:
        fleet = load_fleet(inputs.stack(), inputs.now())
        unreadable = [fleet.roster.problem(name, entry.reason) for name, entry in fleet.unreadable.items()]
        if unreadable or fleet.loopholes:
            raise InvalidInputError([*unreadable, *fleet.loopholes])
    except InvalidInputError as error:
        if output is Format.TEXT:
            raise
        print_json({"valid": False, "errors": [asdict(problem) for problem in error.problems], "warnings": []})
        raise typer.Exit(FINDINGS) from None
    counts = {"plan": len(fleet.catalogue.plans), "add-on": len(fleet.catalogue.addons)}
    counts["organization"] = len(fleet.roster.places)
    warnings = fleet.warnings
    if not fleet.settings.reads_cluster:
        warnings += fleet.withheld_addresses(assume_annotated=True)
    if output is Format.JSON:
        totals = dict(zip(("plans", "addons", "organizations"), counts.values(), strict=True))
        print_json({"valid": True, **totals, "errors": [], "warnings": [asdict(warning) for warning in warnings]})
    else:
        warn(warnings)
        print(f"Valid: {', '.join(counted(count, noun) for noun, count in counts.items())}.")


def render(inputs: Inputs, output: Annotated[ManifestFormat, OUTPUT] = ManifestFormat.YAML) -> None:
    """Print the manifests that the stack manages."""
    from kubedc_quota.run.fleet import load_fleet
    from kubedc_quota.run.yaml_writer import as_yaml

    fleet = load_fleet(inputs.stack(), inputs.now())
    warn(fleet.warnings)
    warn(f"{name} is left out: {entry.reason}" for name, entry in fleet.unreadable.items())
    if output is ManifestFormat.YAML:
        sys.stdout.writelines(f"---\n{as_yaml(manifest)}" for manifest in fleet.manifests())
    else:
        items = ",\n".join(map(json.dumps, fleet.manifests()))
        print(f'{{"apiVersion": "v1", "kind": "List", "items": [\n{items}\n]}}')


def init(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder to write to. No existing file is overwritten.")
    ],
    output: Output = Format.TEXT,
) -> None:
    """Write a new Pulumi project, with example plans, three stacks and CI workflows."""
    from kubedc_quota.cli.scaffold import next_steps, write_project

    written = write_project(directory)
    if output is Format.JSON:
        print_json({"directory": str(directory), "files": written})
    else:
        print(f"Wrote {counted(len(written), 'file')} to {directory}.")
        tell(next_steps(directory))
