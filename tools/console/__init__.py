"""`make console`: the real console, with stand-ins for the cluster, Keycloak and Stripe."""
