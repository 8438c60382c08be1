"""The matrix of a linear function, from its products alone: first its pattern, then its entries."""
