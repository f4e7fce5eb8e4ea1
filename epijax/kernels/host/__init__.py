"""The machine that this process runs on: what it may use, and the threads that use it."""
