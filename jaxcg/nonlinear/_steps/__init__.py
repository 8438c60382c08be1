"""The parts of an iteration that several methods share."""
