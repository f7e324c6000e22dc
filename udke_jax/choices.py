"""The values that options may take. It imports nothing, so that `udke --help` can list them at once."""

PASSES = (1, 2, 4, 8)
ALIGNMENTS = ("center", "corner")
METADATA = ("safe", "all", "none")
PRECISIONS = ("auto", "float32")
LARGEST_SCALE = 8
MERGE_SCALES = (1, 2, 3, 4)
MOST_FRAMES = 32
DEBLUR_MODEL = "deblur"
KERNELS = ("bicubic", "lanczos", "bilinear", "box", "gaussian:SIGMA", "disk:RADIUS")
PROTOCOLS = ("camera", "paper", "fkp", "fkp-isotropic", "gaussian8", "bicubic", "levin")
BASELINES = ("bicubic", "mean-kernel", "first-kernel", "true-kernel")
GRIDS = {"center": 1, "corner": 0, "fkp": -1}  # LR pixel i lies at scale * i + this * (scale - 1) / 2.
