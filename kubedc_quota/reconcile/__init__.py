"""Compares one organization's entitlement with its live objects, to find the changes, obstacles and status.

This package does no I/O.
"""
