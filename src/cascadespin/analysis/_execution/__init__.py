"""Taking samples through the processor, chunk by chunk, here or on workers."""
