"""The page behind `udke serve`.

`server` answers the browser, `jobs` holds each picture and takes their runs in turn, and `worker` is the process in
which `restore` does the work. Only that process loads JAX. The page itself is in `static/`.
"""
