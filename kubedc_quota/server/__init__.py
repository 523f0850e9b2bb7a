"""`quotactl serve`: the billing API, the console, the payment providers and the public-IP webhook.

This package needs the `server` extra.
"""
