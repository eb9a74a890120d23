"""Tests on normalised values, as scanpy defines them: Wilcoxon's, and two t-tests."""
