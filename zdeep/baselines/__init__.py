"""Published methods to compare with, each as a row of the learner's parts. `zdeep.config.baselines` chooses the row."""
