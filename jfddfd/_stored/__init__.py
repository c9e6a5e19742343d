"""What outlasts a process: checkpoints, fingerprints, and all that is known of earlier formats."""
