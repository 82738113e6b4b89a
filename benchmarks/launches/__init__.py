"""What each of some programs would ask of an H100, counted on a machine that has no GPU."""
