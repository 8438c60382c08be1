"""The set-up of multigrid."""
