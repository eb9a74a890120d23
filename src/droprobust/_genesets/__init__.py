"""The fewest units that change the top gene sets: enrichment, and the searches."""
