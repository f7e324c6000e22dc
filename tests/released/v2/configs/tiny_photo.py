from udke_jax.cli.train import load_config


def get_config():
    config = load_config(__file__.replace("tiny_photo", "compact_x2"))
    config.model.update(kernel_size=7, widths=(4, 4), units=1, kernel_width=4, hyper_width=4)
    config.data.update(synthetic=8, screens=0, facades=0, validation=1)
    config.train.update(steps=6, batch=4, patch=48, window=24, warmup=1, optimiser="adam")
    config.update(log_every=1, save_every=6)
    for phase in config.pretrain.values():
        phase.steps = 0
    return config
