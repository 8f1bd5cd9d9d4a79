"""From packet records to keys, sketches, windows and reports."""
