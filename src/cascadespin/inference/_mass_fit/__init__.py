"""The fit of a tree's masses to its events."""
