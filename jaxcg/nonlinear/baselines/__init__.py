"""Classic methods, for teaching and comparison."""
