"""What a report measures: its period, its place in the model's time, and its law."""
