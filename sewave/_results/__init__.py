"""What all results share: a summary, and one file format."""
