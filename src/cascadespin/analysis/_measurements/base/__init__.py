"""What every measurement is made of: its protocol, its sums, its findings and its charts."""
