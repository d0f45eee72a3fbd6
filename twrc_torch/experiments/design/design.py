"""`twrc design`: proposes degrees, picks among them by simulation, and confirms the choice."""

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import Unpack

from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.evaluation.exit_chart import Transfer
from twrc_torch.evaluation.results import Results, curve_rows
from twrc_torch.evaluation.statistics import format_decibels
from twrc_torch.evaluation.workers import Workers
from twrc_torch.experiments.design.candidates import Demapper, candidates
from twrc_torch.experiments.design.links import check_parts, with_code
from twrc_torch.experiments.design.search import Search
from twrc_torch.experiments.life_cycle import Running
from twrc_torch.options.codes import CODE_OPTIONS, code_of
from twrc_torch.options.experiments import DESIGN_OPTIONS, Designing
from twrc_torch.options.keywords import DesignKeywords
from twrc_torch.options.request import read_request
from twrc_torch.options.scenario import LDPC_ITERATIONS
from twrc_torch.options.signatures import command
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display

_MEASURED_ENTRIES, _SIMULATED_BITS = 2**21, 2**22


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
    for name in (*CODE_OPTIONS, "uncoded", "weights", "max_log", "min_sum"):
        if dict(options).get(name):
            raise ValueError(f"the option {name} would have no effect on a design; leave it out")
    if str(options.get("out")).lower().endswith(".alist"):
        raise ValueError(
            f"out is a folder, which gets code.alist and the charts; got {options.get('out')}"
        )
    asked, plan = read_request(options, Designing)
    check_parts(asked)
    if "iterations" not in options and "receiver" not in asked.objects:
        scenario = dataclasses.replace(asked.scenario, iterations=LDPC_ITERATIONS)
        asked = dataclasses.replace(asked, scenario=scenario)
    k, n, title = asked.scenario.k, asked.scenario.n, asked.title
    if not k + 32 <= n:
        raise ValueError(f"a design needs n of at least k + 32, which is {k + 32}; got {n}")

    display, uncoded = Display(verbose), with_code(asked, uncoded=True, k=n)
    search = Search(asked, plan.frames or max(_SIMULATED_BITS // n, 64), display)
    with contextlib.ExitStack() as stack:
        with uncoded.link() as link, Workers(link, asked.runtime.threads) as workers:
            claim = asked.claim("design", link, **vars(plan))
            run = stack.enter_context(Running.on(link, asked, claim, save, display))
            run.watch(
                title, search.table, lambda: search.figures(title), lambda x: _write(design, x)
            )
            run.report("the demapper's curves", 0)
            entries = link.transmitter.symbols * max(link.transmitter.order**2, 16)
            transfer = Transfer(link, max(_MEASURED_ENTRIES // entries, 4), workers)
            demapper = Demapper(transfer, k / n)
            limit = demapper.limit()
            search.ebn0 = round(limit + 0.25 + 25 / math.sqrt(n), 1)  # about what a length costs
            histograms = demapper.histograms(search.ebn0)
        display.say(f"the limit is near {limit:.2f} dB; degrees are matched at {search.ebn0:g} dB")
        run.report("the candidates", 1)
        chosen = search.choose(candidates(histograms, k, n, plan.max_degree))
        run.report("the confirmation", 2)
        results, scenario = search.confirm(), search.request_for(chosen).scenario
        design = Design(
            code_of(scenario), chosen.degrees, asked.run.seed, limit, results, run.folder
        )
    display.say(
        f"{search.table()}\nEb/N0 for FER 0.1: {format_decibels(results.ebn0_for(fer=0.1))}"
    )
    again = f"--code ira --k {k} --n {n} --degrees {chosen.text} --code-seed {design.seed}"
    display.say(f"the code is {again}")
    if run.folder:
        display.say(f"code.alist, exit.png, fer.png and results.csv are in {run.folder}")
    return design


def _write(design: Design, folder: Path) -> None:
    design.code.to_alist(folder / "code.alist")
    run_folder.write_csv(folder / "results.csv", curve_rows(design.results))
    recipe = {"k": design.code.k, "n": design.code.length, "degrees": design.degrees}
    run_folder.write_json(
        folder / "design.json", recipe | {"seed": design.seed, "limit_db": design.limit_db}
    )
