"""The routes of the billing API. They only translate: the rules are in the modules that they call."""
