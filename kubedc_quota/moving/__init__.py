"""The commands `quotactl import`, `move`, `set` and `export`, which bring tenants in and change their entries."""
