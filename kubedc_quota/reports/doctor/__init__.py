"""`doctor`: checks of a cluster, each with its fix."""
