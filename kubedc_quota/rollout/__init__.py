"""From inputs to what one Pulumi run registers: load, guard against the cluster, and plan."""
