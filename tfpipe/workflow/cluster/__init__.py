"""The Dask cluster, and stored cubes as its workers read them."""
