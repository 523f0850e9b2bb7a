"""One organization's entitlement and live objects in; changes, obstacles and a status out. It does no I/O."""
