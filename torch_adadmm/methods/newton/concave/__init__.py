"""Proximal Newton for a folded concave penalty: a search for a good local minimum, then its proof."""
