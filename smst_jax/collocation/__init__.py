"""The engine: Lobatto IIIA collocation, its solvers, its mesh rule and its derivative rule."""
