"""Run a function over blocks of genes, here or on a Dask cluster."""
