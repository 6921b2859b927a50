"""Parameters as one vector: the flat view, ranks, precision and allocation."""
