"""Loopback stand-ins for the services that the billing API calls, shared by its tests and its benchmark."""
