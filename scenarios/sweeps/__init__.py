"""A scenario over a grid of its keys, on this machine's cores or a Dask cluster.

It may import the scenario, `scenarios.report` and the packages below.
"""
