"""Prints the workflows' matrices, as lines for $GITHUB_OUTPUT.

An environment has either one stack with the same name, or one stack for each shard: prod-1, prod-2 and so on.
"""

import json
import os
import re
import sys

from kubedc_quota.ci import QuotaError, Settings, stack_names, stack_settings

ENVIRONMENTS = ("staging", "prod")


def stacks_of(environment: str) -> dict[str, Settings]:
    return {name: stack_settings(name) for name in stack_names() if re.fullmatch(rf"{environment}(-\d+)?", name)}


def check_shards(environment: str, stacks: dict[str, Settings]) -> None:
    """A gap would leave organizations unmanaged, and an overlap would give them two writers."""
    if sorted(settings.shard for settings in stacks.values()) != [(i + 1, len(stacks)) for i in range(len(stacks))]:
        found = ", ".join(f"{name} is {settings.shard}" for name, settings in stacks.items())
        sys.exit(f"The stacks of {environment} must have each shard from 1/n to n/n once, but {found}.")
    if (
        len(
            {
                (settings.plans, *settings.overlays, settings.organizations, settings.owner)
                for settings in stacks.values()
            }
        )
        > 1
    ):
        sys.exit(f"The stacks of {environment} differ in plans, organizations or owner. Give them all the same.")


def main() -> None:
    stacks = {environment: stacks_of(environment) for environment in ("dev", *ENVIRONMENTS)}
    connected = os.environ.get("QUOTA_ENVIRONMENTS", "").replace(",", " ").split()
    for environment in connected:
        if environment not in ENVIRONMENTS or not stacks[environment]:
            sys.exit(f"QUOTA_ENVIRONMENTS names {environment!r}. Use staging or prod, each with its stack file.")
    for environment, found in stacks.items():
        check_shards(environment, found)

    deployed = {
        environment: list(stacks[environment]) if environment in connected else [] for environment in ENVIRONMENTS
    }
    legs = [{"environment": environment, "stack": name} for environment, names in deployed.items() for name in names]
    for output, value in {**deployed, "connected": legs}.items():
        print(f"{output}={json.dumps(value)}")
    offline = [name for found in stacks.values() for name, settings in found.items() if not settings.reads_cluster]
    print(f"offline={' '.join(offline)}")


if __name__ == "__main__":
    try:
        main()
    except QuotaError as error:
        sys.exit(str(error))
