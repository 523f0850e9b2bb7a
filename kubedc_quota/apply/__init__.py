"""`quotactl apply`: reads Pulumi's state, and runs Pulumi on only the resources that differ."""
