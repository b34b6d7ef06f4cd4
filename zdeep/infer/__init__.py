"""Using a log Z function, learned or exact: sample and search."""
