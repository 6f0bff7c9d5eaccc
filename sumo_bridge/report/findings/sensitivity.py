"""What would change the best design: the switching values in sensitivity.csv."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from sumo_bridge.common.settings import load_settings
from sumo_bridge.report.findings.comparison import Comparison
from sumo_bridge.report.findings.finding import Finding, Table, replication, voting_rows
from sumo_bridge.report.findings.rows import rows_where
from sumo_bridge.results.folder import SENSITIVITY
from sumo_bridge.results.phrases import counted, is_from_ctm, listed
from sumo_bridge.results.reader import Study
from sumo_bridge.results.switching import ASSUMPTIONS

HEADING = "What would change the answer"
UNCALIBRATED = "The CTM was not calibrated to this road, so take these values as rough."


def sensitivity_sentences(designs: Comparison) -> Iterator[str]:
    """For the answer: whether the CTM has SUMO's winner, and the nearest switching value."""
    study = designs.study
    if "sensitivity" not in study.meta:
        return
    table = study.sensitivity[study.sensitivity["model"].isin(designs.models)]
    is_of_sumo = not is_from_ctm(study.meta)
    disagreeing = table[table["best_as_assumed"] != table["model"].map(designs.winners)]
    if not disagreeing.empty:
        winners = best_by_model(disagreeing)
        if is_of_sumo:
            if _is_calibrated(study):
                ctm = "cell transmission model"
            else:
                ctm = "uncalibrated cell transmission model"
            yield f"The simulators disagree: in the {ctm} (CTM), the best design is {winners}."
        else:
            yield f"On the first {_seeds(study)} alone, the best design is {winners}."
    switches = table.dropna(subset="switching_value")
    if switches.empty:
        yield "No assumption alone changes the CTM's best design within its plausible range."
        return
    nearest = switches.loc[_share_of_the_way(switches).idxmin()]
    assumption = ASSUMPTIONS[nearest["assumption"]]
    scope = f" under {nearest['model']}" if len(designs.models) > 1 else ""
    if is_of_sumo:
        scope += " in the CTM"
    yield (
        f"{nearest['best_design']} would be best{scope} if the {assumption.label} were "
        f"{_beyond(nearest)}; {assumption.amount(nearest['assumed'])} is assumed."
    )


def best_by_model(table: pd.DataFrame) -> str:
    """Such as "a under logit and b under exact", for rows of sensitivity.csv."""
    return listed([f"{row.best_as_assumed} under {row.model}" for row in table.drop_duplicates("model").itertuples()])


def _is_calibrated(study: Study) -> bool:
    return load_settings(study.meta["settings"]).is_calibrated


def _share_of_the_way(switches: pd.DataFrame) -> pd.Series:
    """How far each switching value lies from the assumed value, against the end of the range on its side."""
    change = switches["switching_value"] - switches["assumed"]
    end = switches["range_high"].where(change >= 0, switches["range_low"])
    return (change / (end - switches["assumed"])).fillna(0)


def _beyond(row: Any) -> str:
    """Such as "over 110%". A switching value that would look like the assumed one gets more digits."""
    value = row["switching_value"]
    assumed = row["assumed"]
    amount = ASSUMPTIONS[row["assumption"]].amount
    side = "under" if value < assumed else "over"
    digits = 5 if amount(value) == amount(assumed) else 3
    return f"{side} {amount(value, digits)}"


def _seeds(study: Study) -> str:
    return counted(len(study.meta["sensitivity"]["seeds"]), replication(study))


def sensitivity_findings(study: Study) -> list[Finding]:
    if "sensitivity" not in study.meta:
        return []
    method = (
        f"Each assumption was varied alone in the cell transmission model (CTM), on {_seeds(study)}. "
        "A cell names the design that is best beyond that value."
    )
    if not _is_calibrated(study):
        method += f" {UNCALIBRATED}"
    return [Finding("", heading=HEADING, key_tables=[_table(study)], key_legend=method, sources=[SENSITIVITY])]


def _table(study: Study) -> Table:
    table = voting_rows(study, study.sensitivity)
    models = table["model"].unique()
    rows = [["Assumption", "Assumed", "Plausible range", *(f"Switching value, {model}" for model in models)]]
    for key, of_key in table.groupby("assumption", sort=False):
        assumption = ASSUMPTIONS[key]
        assumed = " or ".join(dict.fromkeys(map(assumption.amount, of_key["assumed"])))
        plausible = f"{assumption.amount(of_key['range_low'].min())} to {assumption.amount(of_key['range_high'].max())}"
        cells = [_cell(rows_where(of_key, model=model)) for model in models]
        rows.append([assumption.title, assumed, plausible, *cells])
    return rows


def _cell(rows: pd.DataFrame) -> str:
    switches = rows.dropna(subset="switching_value")
    return "; ".join(f"{_beyond(row)}: {row['best_design']}" for _, row in switches.iterrows()) or "none"
