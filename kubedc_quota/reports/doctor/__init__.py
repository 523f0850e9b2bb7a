"""`doctor`: checks a cluster, and gives the fix for each check that fails."""
