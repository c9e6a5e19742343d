"""What is worked out at the point where a run ends, and the `Result`."""
