"""What a file says besides its samples."""
