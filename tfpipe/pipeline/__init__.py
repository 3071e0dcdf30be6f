"""The commands, as steps on a Dask cluster."""
