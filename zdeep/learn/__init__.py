"""Training: collect, form log-space targets, regress. Knows nothing of files."""
