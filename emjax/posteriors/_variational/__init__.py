"""Posteriors that are independent factors, and give a lower bound on the likelihood."""
