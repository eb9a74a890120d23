"""The record of an analysis and its fingerprint: the only code that knows how results are laid out."""
