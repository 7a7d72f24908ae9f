"""Drives the serving scheduler in virtual time."""
