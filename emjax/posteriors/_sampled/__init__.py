"""Posteriors that are known by their draws."""
