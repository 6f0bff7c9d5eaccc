"""Commands that solve one node or make one run."""

import gc
import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sumo_bridge.cli import options as o
from sumo_bridge.cli.terminal import say, show_table, status_line

MACRO_OPTIONS = ("begin", "end", "scale", "net-file", "route-files", "additional-files", "ignore-route-errors")
SOLVE_MODELS = ("balancing", "balancing:variant=example", "exact", "logit")


@o.on_scenario
def run(
    source: o.Source,
    model: o.ModelName = "balancing",
    seed: Annotated[
        int | None, Option(min=0, max=2**31 - 1, help="By default the scenario's, or SUMO's 23423.")
    ] = None,
    out: o.Out = Path("results"),
    backend: o.Backend = o.BackendName.LIBSUMO,
    gui: Annotated[bool, Option("--gui", help="Watch in sumo-gui, with vehicles coloured by decision.")] = False,
    force: o.Force = False,
) -> None:
    """Co-simulate a scenario in SUMO, steered by one model."""
    gc.disable()  # The imports make many objects and no garbage.
    from sumo_bridge.micro import run as micro
    from sumo_bridge.micro.steer.colours import LEGEND

    gc.freeze()
    gc.enable()
    with source.open() as opened, status_line() as show:
        micro.check_runnable(opened)
        opened.check_eligible()
        if gui:
            say(f"Colours: {LEGEND}.")

        def progress(now: float, vehicles: int) -> None:
            show(lambda: f"{now:,.0f} s simulated, {vehicles:,} vehicles on the road or due")

        how = {"backend": backend.value, "gui": gui, "force": force, "command": o.command_line(), "progress": progress}
        record = micro.run(opened, model, seed, out, **how)  # type: ignore[arg-type]
    _show_run(record, out)
    with (out / "sumo.log").open("rb") as log:
        if warnings := sum(line.startswith(b"Warning") for line in log):
            say(f"SUMO gave {warnings:,} warnings: see {out / 'sumo.log'}")


@o.on_scenario
def macro(
    source: o.Source, model: o.ModelName = "balancing", out: o.Out = Path("results"), force: o.Force = False
) -> None:
    """Run a scenario in the cell transmission model."""
    from sumo_bridge.macro.simulate import run_macro

    with source.open() as opened:
        opened.check_eligible()
        if ignored := sorted(opened.config.given.keys() - MACRO_OPTIONS):
            say(f"Note: the cell model ignores --{', --'.join(ignored)}. It reads --{', --'.join(MACRO_OPTIONS)}.")
        _show_run(run_macro(opened, model, out, force=force, command=o.command_line()), out)
        if opened.settings.fit is None:
            say("The cell model was not calibrated. `sumo-bridge calibrate` fits it to SUMO; `validate` scores it.")


def solve(
    file: Annotated[str, Argument(help="A node in TOML, or table1 for the paper's example.")] = "table1",
    trace: Annotated[bool, Option("--trace", help="Show each iteration of balancing.")] = False,
    models: Annotated[list[str] | None, Option("--model", help="Show this model. Repeat it for more.")] = None,
    settings: o.SettingsFile = None,
    calibration: o.Calibration = None,
) -> None:
    """Solve one node with every model, side by side."""
    import numpy as np

    import sumo_configs
    from sumo_bridge.choice.models import BALANCING, parse_model
    from sumo_bridge.choice.problem import read_node
    from sumo_bridge.choice.solve import solve_nodes, trace_balancing
    from sumo_bridge.settings import load_settings

    bundled = Path(sumo_configs.__file__).with_name("nodes") / "table1.toml"
    path = bundled if file in (bundled.stem, bundled.name) and not Path(file).exists() else Path(file)
    coefficients = load_settings(calibration, settings).logit_coefficients
    chosen = [parse_model(name, coefficients) for name in models or SOLVE_MODELS]
    node, (inputs, outputs, classes) = read_node(path)
    solutions = [solve_nodes(model, node) for model in chosen]

    rows: list[list[str]] = [["", *(model.name for model in chosen)]]
    for i, c, j in np.argwhere(np.isnan(node.known[0].transpose(0, 2, 1))):
        rows.append([f"{classes[c]}: {inputs[i]} -> {outputs[j]}", *(f"{s.splits[0, i, j, c]:.6f}" for s in solutions)])
    for j, (name, supply) in enumerate(zip(outputs, node.supply[0], strict=True)):
        loads = ((s.splits[0, :, j] * node.demand[0]).sum() for s in solutions)
        rows.append([f"demand/supply: {name}", *(f"{load / supply:.3f}" if supply else "no supply" for load in loads)])
    rows.append(
        ["iterations", *(f"{s.iterations[0]}{'' if s.converged[0] else ' (not converged)'}" for s in solutions)]
    )
    show_table(rows)
    for model in chosen if trace else ():
        if model.kind == BALANCING:
            say(model.name)
            steps = [("k", "Assigned", "mu+", "mu-", "Split added")]
            for k, (high, low, i, j, c, added) in enumerate(trace_balancing(model, node)):
                movement = (
                    f"{classes[int(c)]}: {inputs[int(i)]} -> {outputs[int(j)]}" if i >= 0 else "the rest is shared out"
                )
                steps.append((str(k), movement, f"{high:.6f}", f"{low:.6f}", f"{added:.6f}" if i >= 0 else ""))
            show_table(steps, text_columns=2)
        elif models:
            say(f"{model.name} has no iterations to trace.")


def _show_run(record: dict[str, Any], out: Path) -> None:
    from sumo_bridge.results.figures import summary_rows

    show_table(summary_rows(record))
    for note in record["layout"]["notes"]:
        say(f"Note: {note}")
    say(f"Results are in {out}. For charts: sumo-bridge report {shlex.quote(str(out))}")
