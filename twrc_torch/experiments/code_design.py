"""`twrc design`: proposes degrees, picks among them by simulation, and confirms the choice."""

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import Any, Unpack

from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.experiments.cluster import Workers
from twrc_torch.experiments.degree_matching import LEVELS, Candidate, Demapper, candidates
from twrc_torch.experiments.display import Display, text_table
from twrc_torch.experiments.exit import Transfer, check_can_be_charted
from twrc_torch.experiments.experiment_options import DESIGN_OPTIONS, Designing, Stopping
from twrc_torch.experiments.life_cycle import Audience, Figures, Running
from twrc_torch.experiments.results import Results, curve_rows, shown_curves
from twrc_torch.experiments.statistics import Counts, format_decibels
from twrc_torch.experiments.sweep import count_errors
from twrc_torch.link.building import code_of
from twrc_torch.link.description import Description, describe
from twrc_torch.link.fields import command
from twrc_torch.link.identity import Witness, claim_of
from twrc_torch.link.keywords import DesignKeywords
from twrc_torch.link.options import CODE_OPTIONS, LDPC_ITERATIONS, Run
from twrc_torch.receive.soft_mapper import RefiningSOMAP
from twrc_torch.storage import run_folder

_MEASURED_ENTRIES, _SIMULATED_BITS = 2**21, 2**22
_MOST_POINTS = 16


@dataclasses.dataclass
class Design:
    """The code that `design_code` chose.

    `LDPCCode.repeat_accumulate(code.k, code.length, degrees, seed)` gives it again.
    """

    code: LDPCCode
    degrees: dict[int, float]
    seed: int
    limit_db: float  # the least Eb/N0 for any code of this rate, by the demapper's curve
    results: Results  # on frames that played no part in the choice
    folder: Path | None = None


@command("designing a code", DESIGN_OPTIONS)
def design_code(
    *, save: bool = False, verbose: bool = False, **options: Unpack[DesignKeywords]
) -> Design:
    """Finds an LDPC code that suits a link, as `twrc design` does.

    It matches the degrees of a repeat-accumulate code to the SOMAP's EXIT curve, and then picks
    among a few candidates by simulation.

    Args:
        save, verbose: as for `ber_sweep`.

    Returns:
        A `Design`, whose `code` is an `LDPCCode`.

    >>> from twrc_torch import design_code
    >>> design_code(k=40, n=100, frames=16, iterations=8).code
    LDPCCode(k=40, length=100)
    """
    without_effect = (*CODE_OPTIONS, "uncoded", "weights", "max_log", "min_sum")
    for name in without_effect:
        if dict(options).get(name):
            raise ValueError(f"the option {name} would have no effect on a design; leave it out")
    if (out := str(options.get("out"))).lower().endswith(".alist"):
        raise ValueError(f"out is a folder, which gets code.alist and the charts; got {out}")
    asked, plan = describe(options, Designing)
    check_can_be_charted(asked, "design", "a design")
    if "iterations" not in options and "receiver" not in asked.objects:
        asked = asked.replace(iterations=LDPC_ITERATIONS)
    k, n = asked.scenario.k, asked.scenario.n
    if n < k + 32:
        raise ValueError(f"a design needs n of at least k + 32, which is {k + 32}; got {n}")

    audience, uncoded = Audience(save, verbose), _with_code(asked, uncoded=True, k=n)
    search = Search(asked, plan.frames or max(_SIMULATED_BITS // n, 64), audience)
    with contextlib.ExitStack() as stack:
        with uncoded.link() as link, Workers(link, asked.runtime.threads) as workers:
            stored = {name: x for name, x in asked.options.items() if name not in without_effect}
            claim = claim_of("design", asked, link, **vars(plan))
            claim = claim._replace(details={"options": stored})
            witness = Witness(link, asked.has_objects, link.noise_density)
            run = stack.enter_context(Running.on(asked, witness, claim, plan, audience))
            run.watch(search.table, search.figures, lambda x: _write(design, x))
            run.report("the demapper's curves", 0)
            entries = link.transmitter.symbols * max(link.transmitter.order**2, 16)
            transfer = Transfer(link, max(_MEASURED_ENTRIES // entries, 4), workers)
            demapper = Demapper(transfer, k)
            limit = demapper.limit()
            search.ebn0 = round(limit + 0.25 + 25 / math.sqrt(n), 1)  # about what a length costs
            histograms = demapper.histograms(search.ebn0)
        audience.say(f"the limit is near {limit:.2f} dB; degrees are matched at {search.ebn0:g} dB")
        run.report("the candidates", 1)
        chosen = search.choose(candidates(histograms, k, n, plan.max_degree))
        run.report("the confirmation", 2)
        results = search.confirm(chosen)
        code = code_of(search.described_with(chosen).scenario)
        design = Design(code, chosen.degrees, asked.run.seed, limit, results, run.folder)
    needed = format_decibels(results.ebn0_for(fer=0.1))
    audience.say(f"{search.table()}\nEb/N0 for FER 0.1: {needed}")
    again = f"--code ira --k {k} --n {n} --degrees {chosen.text} --code-seed {design.seed}"
    audience.say(f"the code is {again}")
    audience.say_where("code.alist, exit.png, fer.png and results.csv", run.folder)
    return design


def _write(design: Design, folder: Path) -> None:
    design.code.to_alist(folder / "code.alist")
    run_folder.write_csv(folder / "results.csv", curve_rows(design.results))
    recipe = {"k": design.code.k, "n": design.code.length, "degrees": design.degrees}
    recipe |= {"seed": design.seed, "limit_db": design.limit_db}
    run_folder.write_json(folder / "design.json", recipe)


def _with_code(asked: Description, **code: Any) -> Description:
    """The link with another code.

    Of a transmitter object only the sizes are kept, and of a receiver all but its decoder.
    """
    described = asked.with_code(**{"uncoded": False} | code)
    if (given := asked.objects.get("receiver")) is None:
        return described
    names = ("feedback", "early_stop", "backend", "iterations")
    decoding = {name: getattr(given.loop, name) for name in names}
    decoding["somap"] = None if isinstance(given.loop.somap, RefiningSOMAP) else given.loop.somap
    described = described.replace(transmitter=described.transmitter())
    return described.around(given.likelihood, **decoding)


class Search:
    """Simulates the candidates, and keeps what it has found for the table and the figures."""

    def __init__(self, asked: Description, frames: int, display: Display) -> None:
        self._asked, self._frames, self._display = asked, frames, display
        self.ebn0 = self._found_at = 0.0
        self._chosen: Candidate | None = None
        self._results: Results | None = None

    def described_with(self, candidate: Candidate) -> Description:
        """The link that was asked for, with the candidate as its code."""
        seed = self._asked.run.seed
        return _with_code(self._asked, code="ira", degrees=candidate.text, code_seed=seed)

    def _simulated(self, candidate: Candidate, ebn0: float, seed: int) -> Results:
        description = dataclasses.replace(self.described_with(candidate), run=Run(seed))
        errors = max(self._frames // 3, 16)
        stopping = Stopping(ebn0=(ebn0,), min_frame_errors=errors, max_frames=self._frames)
        return count_errors(description, stopping, Audience())

    def choose(self, proposed: list[Candidate]) -> Candidate:
        """The best candidate. All decode the same frames, at an Eb/N0 where some get through."""

        def counts(candidate: Candidate, ebn0: float) -> Counts:
            return self._simulated(candidate, ebn0, self._asked.run.seed).points[ebn0][-1]

        ebn0, step = self.ebn0, 0.15
        while (first := counts(proposed[0], ebn0)).fer.value > 0.6 and step < 10:
            ebn0, step = round(ebn0 + step, 2), 1.5 * step
        scores = []
        for candidate in proposed:
            own = first if candidate is proposed[0] else counts(candidate, ebn0)
            self._display.say(f"FER {own.fer.value:.3f} at {ebn0:g} dB with {candidate.text}")
            scores.append((own.fer.value, own.ber.value))
        self._chosen, self._found_at = proposed[scores.index(min(scores))], ebn0
        return self._chosen

    def confirm(self, chosen: Candidate) -> Results:
        """Simulates the choice on new frames, until FER 0.1 lies between two points."""
        ebn0, step, seed = self._found_at, 0.1, self._asked.run.seed ^ 1
        self._results = self._simulated(chosen, ebn0, seed)
        for _ in range(_MOST_POINTS - 1):
            rates = [counts.fer.value for _, counts in self._results.curve()]
            if min(rates) <= 0.1 <= max(rates):
                break
            ebn0, step = round(ebn0 + (step if rates[0] > 0.1 else -step), 2), 1.3 * step
            self._results.points |= self._simulated(chosen, ebn0, seed).points
        return self._results

    def table(self) -> str:
        return "" if self._results is None else text_table(curve_rows(self._results))

    def figures(self) -> Figures:
        from twrc_torch import drawing

        if self._chosen is None:
            return {}
        title = self._asked.title
        axes = drawing.new_axes(
            "information from checks to message bits", "information back to the checks", title
        )
        from_checks = self._chosen.from_checks
        label = f"demapper and message bits, {self.ebn0:g} dB"
        axes.plot(from_checks, self._chosen.from_bits, color=drawing.COLOURS[0], label=label)
        axes.plot(from_checks, LEVELS, "k", lw=1, label="checks and accumulator")
        axes.set(xlim=(0, 1), ylim=(max(self._chosen.from_bits[0] - 0.15, 0), 1.005))
        figures = {"exit": drawing.with_legend(axes, loc="lower right")}
        if self._results is not None:
            figures["fer"] = drawing.error_figure(shown_curves(self._results)[-1:], "fer", title)
        return figures
