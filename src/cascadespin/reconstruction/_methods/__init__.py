"""The methods of reconstruction, one module each."""
