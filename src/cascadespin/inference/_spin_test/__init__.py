"""The likelihood-ratio test between spin hypotheses."""
