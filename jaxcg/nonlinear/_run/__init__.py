"""What surrounds the iterations: the objective, the loop, the stopping tests and the report."""
