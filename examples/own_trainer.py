"""Trains on a file in a Trainer of your own, saves the model, and evaluates it with `twrc ber`."""

import subprocess
import sys

import lightning
from torch.utils.data import DataLoader

import twrc_torch as twrc

channel = {"frequency_offset": "0.25,-0.25", "ebn0": 17}
twrc.generate_file(**channel, frames=400, out="frames.npz", overwrite=True)
data = twrc.FileFrames("frames.npz")  # or measured frames: y, k, and bits or xor_bits

model = twrc.NeuralLikelihood(order=4, hidden=32)
receiver = twrc.RelayReceiver(data.transmitter, model)
task = twrc.ReceiverTask(data.transmitter, receiver, learning_rate=0.01)
lightning.Trainer(max_epochs=4).fit(task, DataLoader(data, batch_size=4, shuffle=True))
twrc.save_model(model, "offsets.safetensors")

sweep = "ber --frequency-offset 0.25,-0.25 --ebn0 17 --max-frames 64 --demapper offsets.safetensors"
subprocess.run([sys.executable, "-m", "twrc_torch", *sweep.split()], check=True)
