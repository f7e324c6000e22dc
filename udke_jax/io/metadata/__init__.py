"""What a file says besides its samples, and how that changes when the picture is enlarged."""
