"""Tunes the learning rate and the width of a network with Optuna (pip install optuna)."""

import optuna

import twrc_torch as twrc

SHORT = {"k": 100, "iterations": 2, "steps": 40, "validate_frames": 16, "validate_ebn0": 15}


def validation_loss(trial: optuna.Trial) -> float:
    rate = trial.suggest_float("learning_rate", 1e-3, 3e-2, log=True)
    hidden = trial.suggest_categorical("hidden", [16, 32, 64])
    run = f"runs/search/{rate}-{hidden}"  # a trial that was run before is only read back
    twrc.train(**SHORT, burst_probability=0.1, learning_rate=rate, hidden=hidden, out=run)
    return twrc.read_metrics(run)[-1]["val/loss"]


study = optuna.create_study(direction="minimize", sampler=optuna.samplers.TPESampler(seed=0))
study.optimize(validation_loss, n_trials=3)
print(f"best: {study.best_params}, with a validation loss of {study.best_value:.3f}")
