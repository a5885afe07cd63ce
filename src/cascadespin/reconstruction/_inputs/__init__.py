"""What the methods are given: objects by kind or by role, their errors and their acceptance."""
