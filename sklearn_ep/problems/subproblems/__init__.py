"""The convex programs of an iteration, and the search for a player's best reply."""
