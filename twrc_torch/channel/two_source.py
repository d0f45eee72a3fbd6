"""The multiple-access channel from two terminals to the relay, on matched filters or on samples."""

import dataclasses
from typing import Any, cast

import torch
from torch import Tensor

from twrc_torch._allowed import bits_per_symbol, warn
from twrc_torch._checks import (
    check_finite,
    check_indices,
    check_noise_density,
    check_tensor,
    from_numpy,
    is_tracked,
)
from twrc_torch._torch_internals import follows_input
from twrc_torch.algorithms.waveforms import sampled_tones
from twrc_torch.channel import continuous
from twrc_torch.channel.continuous import Continuous, Pair, energy_of, is_used, number_of
from twrc_torch.channel.fading import Fading
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.model import Modelled, SignalModel
from twrc_torch.channel.unaligned import transmissions, unaligned_samples
from twrc_torch.kernels import backends
from twrc_torch.kernels.launch import Rows, launch
from twrc_torch.kernels.randomness import KERNEL_GRAIN, Draws
from twrc_torch.storage.released import turns_within_blocks


class TwoSourceChannel(Modelled):
    """Two signals, faded independently, summed in noise and seen by a bank of matched filters.

    This is the paper's equation (3). The terminals send the vectors x1 and x2, and for FSK those
    are the unit vectors of their tones::

        y = h1 x1 + h2 x2 + n,   n ~ CN(0, N0 I)

    y is differentiable in the vectors, in N0, and in `energy`, `rician_factor`, `doppler` and the
    impairments. Each of those may be a tensor, and one that is a Parameter becomes the channel's.

    Args:
        order: M, the number of tones. Vectors may have any number of dimensions.
        fading: "rayleigh", "block", "clarke", "rician", "unit" (amplitude 1, random phase) or
            "awgn" (every gain is 1).
        energy: the mean symbol energy received from each terminal.
        rician_factor: line-of-sight power over scattered power, for "rician".
        block_length: symbols that share a gain, for "block". Default: the frame.
        doppler: cycles a symbol, for "clarke"; 0 is a static channel.
        impairments: offsets, phase noise, bursts, and errors in the reported gains. With "clarke",
            "block" and "awgn", a carrier offset also turns the gain from one symbol to the next.
        signature: the second terminal negates symbols 1, 3, 5, ... before it sends them. The gains
            that are returned are those of the fading, without these signs.
        unaligned: y holds samples, so that the second terminal may have any delay. `forward` has
            the layout.
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import TwoSourceChannel
    >>> tones = torch.zeros(5, 100, dtype=torch.long)
    >>> y, gains = TwoSourceChannel(4)(tones, tones, n0=0.1, generator=0)
    >>> y.shape, gains.shape
    (torch.Size([5, 100, 4]), torch.Size([5, 100, 2]))
    """

    energy: Tensor

    def __init__(
        self,
        order: int,
        fading: str = "rayleigh",
        *,
        energy: Pair = (1.0, 1.0),
        rician_factor: Continuous = 10.0,
        block_length: int | None = None,
        doppler: Continuous | None = None,
        impairments: Impairments | None = None,
        signature: bool = False,
        unaligned: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        bits_per_symbol(order)
        self.order, self.backend = order, backends.check_backend(backend)
        self.fading = Fading(fading, rician_factor, block_length, doppler)
        self.impairments = impairments or Impairments()
        self.assume(model := self.laws._replace(signature=signature, unaligned=unaligned))
        model.check_timing(order)
        self._turns_in_blocks = True  # which a released pickle lacks
        is_plain = isinstance(energy, Tensor) and energy.shape == (2,) and not is_tracked(energy)
        continuous.hold_energy(self, [number_of(x) for x in energy] if is_plain else energy)

    @classmethod
    def of(cls, model: SignalModel, order: int, backend: str) -> "TwoSourceChannel":
        """The channel that simulates a signal model."""
        law = dict(vars(model.fading))
        law |= {x: getattr(model, x) for x in ("energy", "impairments", "signature", "unaligned")}
        return cls(order, law.pop("kind"), **law, backend=backend)

    @property
    def signal_model(self) -> SignalModel:
        """With the tensors that the channel has now, which a likelihood may then share."""
        fading = continuous.current(self, self.fading)
        factor = getattr(self, "rician_factor", fading.rician_factor)  # a Parameter stays one
        fading = dataclasses.replace(fading, rician_factor=factor)
        laws = continuous.given_energy(self), fading, continuous.current(self, self.impairments)
        return SignalModel(2, None, self.signature, *laws, self.unaligned)

    @property
    def laws(self) -> SignalModel:
        """Only the fading and the impairments, for which nothing need be read from a device."""
        fading = continuous.current(self, self.fading)
        return SignalModel(fading=fading, impairments=continuous.current(self, self.impairments))

    @property
    def has_tracked_laws(self) -> bool:
        """Whether a derivative may be asked for in a setting of the fading or the impairments."""
        return is_tracked([*vars(self.fading).values(), *vars(self.impairments).values()])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_turns_in_blocks": True})
        settings = vars(self.fading) | vars(self.impairments) | {"channel": self.fading.kind}
        if "_turns_in_blocks" not in state and turns_within_blocks(settings):
            warn(
                "this channel was saved by a release whose block fading left out the turn that a "
                "carrier offset gives the gain; build again any BlindLikelihood made for it"
            )

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if isinstance(value, Fading | Impairments):
            continuous.hold(self, vars(value))

    @follows_input
    def forward(
        self,
        first: Tensor,
        second: Tensor | None,
        n0: float | Tensor,
        generator: torch.Generator | int | Draws,
    ) -> tuple[Tensor, Any]:
        """Maps both terminals' signals to y [..., symbols, D] and the gains [..., symbols, 2].

        A signal is tone numbers [..., symbols], and then D is M; or it is complex vectors
        [..., symbols, D]. `n0` is a number or broadcasts to [..., symbols], and `generator` may
        also be a seed. If `second` is None that terminal is silent, and the gains are
        [..., symbols, 1].

        An `unaligned` channel takes only tones. It returns the samples [..., rows, S] and the
        `Arrivals`, which hold the gains. A row is one symbol long, the earlier terminal starts in
        row 0, and the first terminal's symbols start where rows do. `n0` broadcasts to [..., rows].
        """
        signals, n0 = [first] if second is None else [first, second], from_numpy(n0)
        shape, dimensions = self._sizes_of(signals)
        symbols, energy = shape[-1], energy_of(self)[: len(signals)]
        continuous.check_smooth("energy", energy, 0)
        signals = [
            x.reshape(-1, symbols, dimensions) if x.is_complex() else x.long().reshape(-1, symbols)
            for x in signals
        ]
        is_wide = torch.float64 in (energy.dtype, *(x.real.dtype for x in signals))
        dtype = torch.complex128 if is_wide else torch.complex64
        draws = Draws.of(generator, len(signals[0]), first.device, self.backend)
        if self.unaligned:
            sent = torch.stack(signals, dim=1), self.order, shape[:-1]
            return unaligned_samples(self.laws, *sent, energy.to(dtype.to_real()), n0, draws)
        fading = self.with_signs(self.draw_fading(draws, symbols, dtype))
        (impairments := continuous.current(self, self.impairments)).check_aligned()
        is_plain = not (isinstance(n0, Tensor) or first.is_complex() or fading.requires_grad)
        if is_plain and (backend := self.kernels_for(draws)):
            y, gains = self._superpose_fused(backend, signals, fading, cast(float, n0), draws)
            gains = gains[..., : len(signals)]
        else:
            gains = fading[..., : len(signals)] * energy.sqrt().expand(symbols, -1).to(dtype)
            noise = impairments.draw_noise(n0, fading, (*shape, dimensions), draws)
            signals = [x.to(dtype) if x.is_complex() else x for x in signals]
            y = impairments.add_signals(noise, signals, gains, draws)
        gains = gains if second is None else self.with_signs(gains)  # which takes them out again
        gains = impairments.reported(gains, energy, draws)
        return y.view(*shape, dimensions), gains.view(*shape, len(signals))

    def _sizes_of(self, signals: list[Tensor]) -> tuple[torch.Size, int]:
        """Checks the signals, and returns their shape [..., symbols] and the dimensions of y."""
        for who, x in zip(("the first terminal", "the second terminal"), signals, strict=False):
            check_tensor(f"{who}'s tones", x)
            if x.is_complex() and not self.unaligned:
                check_finite(f"{who}'s signal", x)
            elif x.requires_grad:
                raise ValueError(f"{who}'s tones have no gradient; vectors must be complex")
            else:
                check_indices(f"{who}'s tones", x, self.order)
        first, last = signals[0], signals[-1]
        if first.is_complex() != last.is_complex():
            raise TypeError(
                f"both terminals must send tones, or both complex vectors; got {first.dtype} and "
                f"{last.dtype}"
            )
        shape = first.shape[:-1] if first.is_complex() else first.shape
        if first.shape != last.shape or not shape or 0 in (shape[-1], first.shape[-1]):
            what, sizes = ("vectors", ", D ≥ 1") if first.is_complex() else ("tones", "")
            raise ValueError(
                f"both terminals' {what} must have one shape [..., symbols ≥ 1{sizes}], "
                f"got {list(first.shape)} and {list(last.shape)}"
            )
        return shape, first.shape[-1] if first.is_complex() else self.order

    def draw_fading(
        self, draws: Draws, symbols: int, dtype: torch.dtype = torch.complex64
    ) -> Tensor:
        """Gains [frames, symbols, 2] of unit mean power."""
        laws = self.laws
        gains = laws.fading.draw(draws, symbols, dtype)
        return laws.impairments.turned(gains, draws, laws.fading.keeps_phase)

    def kernels_for(self, draws: Draws) -> str | None:
        """The back end whose kernels can add tones to the noise, or None if torch must.

        They have white noise, each signal on its own tone, and no gradient.
        """
        given, energy = self.impairments, energy_of(self)
        if type(given) is not Impairments or given.has_offsets or is_used(given.burst_probability):
            return None
        if torch.compiler.is_compiling() or energy.shape != (2,) or energy.requires_grad:
            return None
        return draws.kernels if energy.dtype == torch.float32 else None

    def drawn_classes(self, tones: Tensor, n0: float, draws: Draws, assumed: Tensor) -> Tensor:
        """The XOR classes with no CSI of the y that tones [frames, 2, symbols] would give.

        One kernel draws the noise and reduces it, for M ≤ 8. The relay assumes those energies.
        """
        (frames, _, symbols), backend = tones.shape, cast(str, self.kernels_for(draws))
        check_noise_density(n0, torch.float32)
        self.impairments.check_aligned()
        fading = self.with_signs(self.draw_fading(draws, symbols))
        out = assumed.new_empty(frames, symbols, self.order)
        given = tones.long(), fading, energy_of(self), assumed, out, n0, *draws.origin("noise")
        items, sizes = frames * symbols, (self.order,)
        launch(
            backend, "drawn_classes", *given, symbols, items=items, sizes=sizes, grain=KERNEL_GRAIN
        )
        return out

    def _superpose_fused(
        self, backend: str, tones: list[Tensor], fading: Tensor, n0: float, draws: Draws
    ) -> tuple[Tensor, Tensor]:
        """Returns y and the gains [frames, symbols, 2], from one kernel."""
        frames, symbols = tones[0].shape
        check_noise_density(n0, torch.float32)
        if len(draws.frames) != frames:
            raise ValueError(f"the draws are for {len(draws.frames)} frames, got {frames}")
        y, gains = fading.new_empty(frames, symbols, self.order), fading.new_empty(fading.shape)
        sent = Rows(tones[0]), Rows(tones[1] if len(tones) > 1 else None), fading, energy_of(self)
        noise, sizes = (float(n0), *draws.origin("noise")), (symbols, bits_per_symbol(self.order))
        arguments = *sent, y, gains, *noise, *sizes
        launch(backend, "superpose", *arguments, items=y.numel(), grain=KERNEL_GRAIN)
        return y, gains


def received_samples(
    channel: TwoSourceChannel,
    frequencies: Tensor,
    times: Tensor,
    samples_per_symbol: float,
    n0: float,
    draws: Draws,
    preamble: int = 0,
) -> tuple[Tensor, Any]:
    """Maps tones [frames, terminals, symbols], in symbol rates, to samples and reported gains.

    A signature counts its symbols from the end of the `preamble`, and runs through that too.
    """
    impairments, (frames, terminals, symbols) = channel.impairments, frequencies.shape
    energy, scale = channel.energy[:terminals], samples_per_symbol**0.5
    if channel.unaligned:
        sent, told = transmissions(channel.laws, frequencies, channel.order, energy, draws)
        tuned, gains, starts, *shaping = sent
        each = sampled_tones(tuned, gains, times.unsqueeze(1) - starts.unsqueeze(-1), *shaping)
        signal, reported = each.sum(1) / scale, told.gains
    else:
        gains = channel.draw_fading(draws, symbols) * channel.energy.sqrt()
        signed = channel.signal_model.with_signs(gains, -preamble).mT[:, :terminals] / scale
        tuned = frequencies + impairments.offsets(draws)[:, :terminals, None]
        own_times = torch.stack([times, times - impairments.timing_offset][:terminals], dim=1)
        signal = sampled_tones(tuned, signed, own_times).sum(1)
        reported = impairments.reported(gains[..., :terminals], energy, draws)
    rows = int(times.max()) + 1 if channel.unaligned else symbols
    density = impairments.noise_density(channel.energy.new_full((), n0), draws, rows)
    density = density.expand(frames, rows, 1).squeeze(-1)
    deviation = density.sqrt().gather(1, times.long().clamp(0, rows - 1))
    return signal + draws.normal("noise", times.shape[-1]) * deviation, reported
