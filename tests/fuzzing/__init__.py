"""Runs the parsers listed in tests/fuzz_targets on damaged input."""
