"""What parts cost when they come as objects, and when they are a user's own. One thread."""

from timing import compare, in_turns, sweep

import twrc_torch as twrc

FRAMES = 16_384
TARGETS = {"stock objects": "≤ 1.1", "own likelihood": "≤ 1.5", "own somap": "≤ 3"}


def main() -> None:
    transmitter, channel = twrc.Transmitter(4, 1229, 2048), twrc.TwoSourceChannel(4)
    receiver, somap = twrc.RelayReceiver(transmitter), twrc.SOMAP()
    # Each own part only calls the stock one, so the ratios show what the shortcuts are worth.
    with_somap = twrc.RelayReceiver(transmitter, somap=lambda *arguments: somap(*arguments))
    links = {
        "stock objects": {"transmitter": transmitter, "channel": channel, "receiver": receiver},
        "own channel": {"channel": lambda *arguments: channel(*arguments)},
        "own likelihood": {"demapper": lambda *arguments: receiver.likelihood(*arguments)},
        "own receiver": {"receiver": lambda *arguments: receiver(*arguments)},
        "own somap": {"receiver": with_somap},
    }
    for name, parts in links.items():
        frames = FRAMES // 4 if name == "own somap" else FRAMES
        times = in_turns(sweep(frames, ebn0=14, **parts), sweep(FRAMES, ebn0=14))
        compare(f"{name} / options", *times, TARGETS.get(name, "none"))


if __name__ == "__main__":
    main()
