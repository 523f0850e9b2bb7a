"""The billing API. Its routes only translate: the rules are in the modules that they call."""
