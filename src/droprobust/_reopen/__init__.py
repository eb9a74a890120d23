"""From a stored record and its unchanged AnnData back to refits."""
