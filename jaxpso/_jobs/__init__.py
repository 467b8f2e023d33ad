"""Many runs: chunks, devices, processes, progress and checkpoints."""
