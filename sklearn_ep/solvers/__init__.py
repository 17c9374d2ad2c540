"""Solvers: one method a file, under one driver. Import them from :mod:`sklearn_ep`."""
