"""The tables of a config, and how one is loaded and overridden."""
