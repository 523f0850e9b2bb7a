"""`quotactl import`, `move`, `set` and `export`: bringing tenants in, and changing their entries."""
