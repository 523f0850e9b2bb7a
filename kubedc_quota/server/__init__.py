"""`quotactl serve`: the billing API, its payment providers and the public-IP webhook. It needs the `server` extra."""
