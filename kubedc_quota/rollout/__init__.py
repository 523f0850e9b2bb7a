"""One run: loads the fleet, reconciles it, judges the obstacles, writes, and checks the result."""
