"""The equations of an evolution: the steady ones at each node, joined by ∂/∂t."""
