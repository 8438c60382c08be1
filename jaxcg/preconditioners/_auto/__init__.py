"""How `auto` chooses: by an estimate of the whole time with each candidate."""
