"""One run: loads the fleet, reconciles it, plans past the guards, makes the changes, and verifies them."""
