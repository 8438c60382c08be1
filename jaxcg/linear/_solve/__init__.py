"""What the linear solvers share. Nothing here knows a recurrence by name."""
