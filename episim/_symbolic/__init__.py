"""Expression trees: parsing, calculus, evaluation and bounds. It knows nothing of epidemics."""
