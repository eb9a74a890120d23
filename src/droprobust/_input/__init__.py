"""AnnData and arguments to a study: counts, cells, design and sizes."""
