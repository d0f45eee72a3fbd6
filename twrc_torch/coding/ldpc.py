"""LDPC codes: the encoder and the decoder in one module."""

import copy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import DESIGNS, MAX_ITERATIONS, check_choice, check_integer, warn
from twrc_torch._checks import as_llrs, check_indices, check_length, check_tensor
from twrc_torch._torch_internals import HasDerivedBuffers, follows_input
from twrc_torch.algorithms import sum_product
from twrc_torch.algorithms.messages import saturate
from twrc_torch.coding.matrix_files import alist_text, read_matrix
from twrc_torch.coding.parity_checks import Matrix, as_parity_checks, encoding_for, has_absurd_rate
from twrc_torch.coding.repeat_accumulate import Degrees, degrees_in, repeat_accumulate
from twrc_torch.kernels import backends, ldpc_ops, stand_ins
from twrc_torch.kernels.loop_ops import Twin
from twrc_torch.storage.files import replacing

State = tuple[Tensor, Tensor]  # the checks' messages, and whether they are all satisfied


class Shape(NamedTuple):
    """The sizes of a Tanner graph. Edges are numbered check by check, and checks by degree."""

    length: int
    runs: tuple[tuple[int, int], ...]  # (a degree, how many checks have it)

    @property
    def edges(self) -> int:
        return sum(degree * count for degree, count in self.runs)

    @property
    def sizes(self) -> list[int]:
        """For the kernels: bits, checks, edges and the largest degree of a check."""
        return [self.length, sum(count for _, count in self.runs), self.edges, self.runs[-1][0]]


def _packed_graph(matrix: Matrix, message_positions: np.ndarray) -> tuple[Tensor, Shape]:
    """The Tanner graph as csrc/tanner.hpp reads it, and its shape.

    It starts with each edge's bit, and ends with the message positions.
    """
    degrees = np.diff(matrix.indptr)
    ordered = matrix[np.argsort(degrees, kind="stable")[(degrees == 0).sum() :]]
    bits, length = ordered.indices, matrix.shape[1]
    starts_of_bits = np.r_[0, np.bincount(bits, minlength=length).cumsum()]
    parts = bits, bits.argsort(kind="stable"), ordered.indptr, starts_of_bits, message_positions
    runs = np.transpose(np.unique(degrees[degrees > 0], return_counts=True)).tolist()
    shape = Shape(length, tuple(map(tuple, runs)))
    return torch.from_numpy(np.concatenate(parts).astype(np.int32)), shape


class LDPCCode(HasDerivedBuffers):
    """An LDPC code, as its encoder and its decoder. Its codewords c are those with H c = 0.

    Called, it maps bits [..., k] to codewords [..., length]. LLRs are log P(1)/P(0).

    Give it to a `Transmitter` as the encoder, and a receiver decodes it by exact sum-product, with
    every check updated at once in each iteration. A receiver can also use min-sum, and weights.

    Args:
        parity_check_matrix: H, [checks, length], dense or sparse. Rows may be redundant.
        message_positions: "first", "last", or the index of each message bit in the codeword.
            By default the message comes first if the matrix allows that.
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import LDPCCode
    >>> code = LDPCCode([[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]])
    >>> code(torch.tensor([1, 0, 1])).tolist()
    [1, 0, 1, 1, 1]
    >>> (code.decode(torch.tensor([4.0, -4.0, -1.0, 4.0, 4.0])) > 0).tolist()
    [True, False, True]
    """

    graph: Tensor
    program: Tensor
    has_chosen_positions = min_sum = False

    def __init__(
        self, parity_check_matrix: Any, *, message_positions: Any = None, backend: str = "auto"
    ) -> None:
        super().__init__()
        self.backend = backends.check_backend(backend)
        self._matrix = as_parity_checks(parity_check_matrix)
        checks, self.length = self._matrix.shape
        self.has_chosen_positions = message_positions is not None
        self._encoding = encoding_for(self._matrix, _positions(message_positions, self.length))
        self.k = len(self._encoding.message_positions)
        if has_absurd_rate(checks, self.length, self.k):
            warn(
                f"a parity-check matrix of {checks} rows and {self.length} columns gives a rate of "
                f"{self.k}/{self.length}; is it transposed, or not the matrix that you meant?"
            )
        self.register_derived_buffers()

    @classmethod
    def from_file(cls, path: str | Path, *, message_positions: Any = None) -> "LDPCCode":
        """From an alist, .qc, MatrixMarket, .mat, .npy, .npz, CSV or plain text file.

        The file may be gzipped, and the matrix transposed. Of several variables, H is taken.
        """
        return cls(read_matrix(Path(path).expanduser()), message_positions=message_positions)

    @classmethod
    def from_alist(cls, path: str | Path) -> "LDPCCode":
        """The same as `from_file`."""
        return cls.from_file(path)

    @classmethod
    def repeat_accumulate(
        cls, k: int, n: int, degrees: Degrees | None = None, seed: int = 0
    ) -> "LDPCCode":
        """An irregular repeat-accumulate code of k message bits in n, with no cycle of length 4.

        `degrees` gives the share of the message bits that has each degree, and `seed` the graph.
        """
        return cls(repeat_accumulate(k, n, degrees, seed))

    @classmethod
    def named(cls, name: str) -> "LDPCCode":
        """A shipped design."""
        check_choice("name", name, DESIGNS)
        k, n, degrees = DESIGNS[name]
        return cls.repeat_accumulate(k, n, degrees_in(degrees))

    def to_alist(self, path: str | Path) -> None:
        """Writes the matrix in MacKay's alist format, padded with zeros."""
        with replacing(Path(path).expanduser()) as temporary:
            temporary.write_bytes(alist_text(self._matrix).encode())

    @property
    def parity_check_matrix(self) -> Matrix:
        """A copy of it [checks, length], as a sparse SciPy array."""
        return self._matrix.copy()

    @property
    def message_positions(self) -> Tensor:
        """The index of each message bit in the codeword, [k]."""
        return self.graph[-self.k :].long()

    @property
    def edges(self) -> int:
        """The number of ones in the matrix, which are the edges of its Tanner graph."""
        return self._shape.edges

    def derived_buffers(self) -> dict[str, Tensor]:
        graph, self._shape = _packed_graph(self._matrix, self._encoding.message_positions)
        return {"graph": graph, "program": torch.tensor(self._encoding.program)}

    def extra_repr(self) -> str:
        return f"k={self.k}, length={self.length}" + ", min-sum" * self.min_sum

    @follows_input
    def forward(self, bits: Tensor) -> Tensor:
        """Encodes bits [..., k] to codewords [..., length] of the same dtype."""
        check_length("bits", bits, self.k)
        check_indices("bits", bits, 2)
        messages = bits.reshape(-1, self.k).to(torch.uint8)
        positions, cells = self.graph[-self.k :], self._encoding.cells
        backend = backends.kernels_on(self.backend, bits.device) or "torch"
        codewords = ldpc_ops.encode(messages, positions, self.program, self.length, cells, backend)
        return codewords.view(*bits.shape[:-1], self.length).to(bits.dtype)

    @follows_input
    def decode(self, llr: Tensor, iterations: int = 50, *, min_sum: bool = False) -> Tensor:
        """Channel LLRs [..., length] to a posteriori LLRs [..., k], which lie within ±60.

        With `min_sum`, the checks use that approximation in place of sum-product.
        """
        check_length("llr", llr, self.length)
        check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        channel = as_llrs("llr", llr).reshape(-1, self.length, 1)
        decoder = with_min_sum(self) if min_sum else self
        return decoder._run(channel, None, None, iterations)[0].reshape(*llr.shape[:-1], self.k)

    @follows_input
    def step(
        self, channel: Tensor, state: State | None, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor, State]:
        """One iteration: (posterior [frames, k, 1], extrinsic like `channel`, new state).

        `channel` holds LLRs [frames, length, 1], and `state` is None at first. `weights` are those
        of `IterationWeights.for_decoder`.
        """
        if channel.shape[1:] != (self.length, 1):
            raise ValueError(
                f"channel must have shape [frames, {self.length}, 1], got {list(channel.shape)}; "
                "an LDPC code goes with decoder xor or separate"
            )
        if weights is not None:
            check_tensor("weights", weights)
            if weights.shape not in ((3,), (3 + self.edges,)):
                raise ValueError(
                    f"weights must have shape [3] or [{3 + self.edges}], got {list(weights.shape)}"
                )
        messages = None if state is None else state[0]
        return self._run(as_llrs("channel", channel), messages, weights, 1)

    def has_converged(self, state: State) -> Tensor:
        """Whether the last step's decisions satisfy every check, [frames]."""
        return state[1]

    def _run(
        self, channel: Tensor, messages: Tensor | None, weights: Tensor | None, iterations: int
    ) -> tuple[Tensor, Tensor, State]:
        """Runs that many iterations from the checks' messages, and returns what `step` does."""
        llr, graph, shape = saturate(channel).squeeze(-1), self.graph, self._shape
        weights = None if weights is None else weights.to(llr)
        is_plain = weights is None and not self.min_sum
        if is_plain and (chosen := stand_ins.kernels_for(self.backend, llr, messages)):
            sums, messages, satisfied = ldpc_ops.sum_product(
                llr, messages, graph, shape.sizes, self.k, iterations, iterations == 1, chosen
            )
        else:
            chosen = stand_ins.kernels_for(self.backend, llr, has_gradient=True)
            code = graph[: shape.edges].long(), shape.runs, self.min_sum
            for _ in range(iterations):
                if chosen:
                    sums, messages, satisfied = ldpc_ops.step(
                        llr, messages, weights, graph, shape.sizes, self.k, self.min_sum, chosen
                    )
                else:
                    sums, messages, satisfied = sum_product.iteration(llr, messages, weights, *code)
        assert messages is not None
        return *sum_product.outputs_of(llr, sums, self.message_positions), (messages, satisfied)

    def on_backend(self, backend: str) -> "LDPCCode":
        """The same code, as a part that runs on that back end would have it."""
        if backend in ("auto", self.backend):
            return self
        twin = copy.copy(self)
        twin.backend = backend
        return twin

    def kernel_twin(self) -> Twin | None:
        """What a kernel needs to stand in for this decoder; None if its steps are the user's."""
        replaced = any(
            name in vars(self) or getattr(type(self), name) is not getattr(LDPCCode, name)
            for name in ("step", "has_converged")
        )
        kernel = "ldpc_min_sum" if self.min_sum else "ldpc"
        return None if replaced else Twin(kernel, self.graph, self._shape.sizes, self.backend)


def with_min_sum(code: LDPCCode) -> LDPCCode:
    """The same code, as a receiver that decodes by min-sum has it."""
    twin = copy.copy(code)
    twin.min_sum = True
    return twin


def _positions(positions: Any, length: int) -> str | list[int] | None:
    """Checks `message_positions`, and returns them as `encoding_for` takes them."""
    if isinstance(positions, str):
        check_choice("message_positions", positions, ("first", "last"))
    if isinstance(positions, str | None):
        return positions
    indices = torch.as_tensor(positions, device="cpu")
    check_indices("message_positions", indices, length)
    if indices.dim() != 1 or not 0 < len(indices) == len(indices.unique()):
        raise ValueError(
            f"message_positions must be a list of different indices, got shape "
            f"{list(indices.shape)} with {len(indices.unique())} different ones"
        )
    return indices.long().tolist()
