"""What a problem is: the ensemble, the tabular MDP and the errors. No torch."""
