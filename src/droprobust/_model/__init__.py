"""What a search may ask of a test, and beneath that the tests themselves."""
