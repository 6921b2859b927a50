"""Real training, sized for two cores. Every task is scored on data that it was not trained on."""

from functools import partial

from problems.real import control, deep, fine_tuning, games, generative
from problems.real.task import ACCURACY, FRECHET, LOSS, Task

TASKS = {
    "resnet18": Task(fine_tuning.resnet18, 3e-3, ACCURACY),
    "Text encoder": Task(fine_tuning.text_encoder, 3e-4, ACCURACY),
    "VAE": Task(generative.vae, 3e-2, LOSS),
    "GAN": Task(games.dense, 1e-3, FRECHET, has_one_loss=False),
    "Convolutional GAN": Task(games.convolutional, 3e-3, FRECHET, has_one_loss=False),
    "LoRA": Task(fine_tuning.lora, 3e-3, ACCURACY, is_kept_aside=True),
    "Diffusion": Task(generative.diffusion, 3e-3, LOSS, is_kept_aside=True),
    "Q-learning": Task(control.q_learning, 3e-3, ACCURACY, has_one_loss=False, is_kept_aside=True),
}
ONE_LOSS = {
    **{name: task for name, task in TASKS.items() if task.has_one_loss},
    "Deep network": Task(deep.deep, 3e-3, ACCURACY),
    "Deep network, dropout": Task(partial(deep.deep, dropout=0.05), 3e-3, ACCURACY),
}
