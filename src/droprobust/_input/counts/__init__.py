"""The matrices of an AnnData: reading them, and telling counts from logged values."""
