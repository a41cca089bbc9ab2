"""All that happens in Python around the loop: compiling, chunks, threads and checkpoints."""
