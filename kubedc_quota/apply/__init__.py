"""Drives the Pulumi CLI: reads its state, and runs it on only what differs."""
