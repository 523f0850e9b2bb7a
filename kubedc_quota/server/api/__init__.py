"""The billing API. Its routes only translate requests and replies. The rules are in the modules that they call."""
