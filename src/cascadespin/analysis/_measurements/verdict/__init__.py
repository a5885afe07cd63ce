"""The choice between spin hypotheses."""
