"""Immutable equations: their parser, algebra, checks and files."""
