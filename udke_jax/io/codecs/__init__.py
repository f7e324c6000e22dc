"""One module for each format. `read` takes an open file; `encode`, where there is one, a picture that fits."""
