"""Convex penalties and their proximal subproblems."""
