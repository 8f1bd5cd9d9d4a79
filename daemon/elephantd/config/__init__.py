"""The config file: its schema, its units and its error messages."""
