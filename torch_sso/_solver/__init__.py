"""Minimises a function of one flat vector. It knows no optimizer, closure, `.grad` or random generator."""
