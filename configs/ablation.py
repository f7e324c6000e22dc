"""The base of the ablations in docs/paper.md: the paper's one-stage start, and then as many steps with all the stages.

python train.py --config configs/ablation.py --workdir runs/row --config.data.folders=PHOTOS --config.model.stages=4
"""

from ml_collections import ConfigDict

from udke_jax import recipes


def get_config() -> ConfigDict:
    config = recipes.paper_small(scale=2)
    config.pretrain = ConfigDict()
    config.model.stages = 2
    config.train.update(steps=8000, patch=96, gamma=10.0, early_weight=1.0, learning_rate=1.5e-3, cooldown=0.7)
    recipes.add_pretraining(config, "one_stage", 8000, 1, learning_rate=3e-3, cooldown=0.3)
    config.save_every = 2000
    return config
