"""One run: it loads the fleet, plans the changes, checks them with the guards, makes them, and verifies them."""
