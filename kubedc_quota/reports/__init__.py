"""Reports on the same entitlements as the program: values first, then their renderers."""
