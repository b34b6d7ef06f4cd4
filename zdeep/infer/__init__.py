"""Using a log Z function, learned or exact: grade, estimate, sample and search."""
