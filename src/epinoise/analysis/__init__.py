"""Equilibria, R0, the invasion rate, and statistics of ensembles."""
