"""The parts of `root`: its equations, its two kinds of Newton step, its test and its derivative."""
