"""The only code that knows AnnData's slots and the formats of files."""
