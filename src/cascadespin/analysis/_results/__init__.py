"""What a run leaves behind: the result folder, the report and the terminal's tables."""
