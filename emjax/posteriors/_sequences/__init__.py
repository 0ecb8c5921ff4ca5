"""Posteriors over the steps of a sequence."""
