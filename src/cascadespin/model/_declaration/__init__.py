"""From an entry of ``[hypotheses]`` and a decay tree to a process."""
