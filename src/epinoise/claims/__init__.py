"""A theorem as text, and the search for a counterexample to it."""
