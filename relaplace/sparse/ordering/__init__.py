"""Orders of elimination that keep the factor sparse."""

from relaplace.sparse.ordering.choice import fill_reducing_tree

__all__ = ["fill_reducing_tree"]
