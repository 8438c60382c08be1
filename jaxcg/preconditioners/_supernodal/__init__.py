"""The complete Cholesky factor in dense blocks: its order, its plan and its arithmetic."""
