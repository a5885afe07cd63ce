"""The mathematics of reconstruction, as functions of plain numbers."""
