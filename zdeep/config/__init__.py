"""The schema, the presets, and the one place where a config becomes objects."""
