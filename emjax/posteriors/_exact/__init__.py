"""Posteriors whose points are all known: enumerated, or given by the user."""
