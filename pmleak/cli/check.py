"""`pmleak check`: what these sensors can and cannot show, before any fit."""

import numpy as np

import pmleak
from pmleak.cli.run import Run, save_settings
from pmleak.cli.terminal import say, show_table
from pmleak.report.files import ResultFolder


def check(run: Run, folder: ResultFolder | None) -> bool:
    """Carry out the command, and return whether it ran to its end."""
    options = run.options("model") | run.options("locate") | run.options("check")
    result = pmleak.check_sensors(run.net, run.obs, conditions=run.conditions, progress=True, **options)
    say("")
    for finding in result.findings:
        say(finding)
    headings = {"information_gain": "gain (bits)", "detectable_flow": "detectable (L/s)"}
    show_table(result.additions.head(5).rename(columns=headings).rename_axis("sensor to add"))
    if folder is None:
        return True

    from pmleak.report.figures import render
    from pmleak.report.network_map import plot_network
    from pmleak.report.tables import to_csv, to_xlsx

    folder.write("detectable.csv", to_csv(result.table))
    folder.write("detectable.xlsx", to_xlsx(result.table))
    folder.write("additions.csv", to_csv(result.additions.rename_axis("sensor")))
    save_settings(run, folder)
    flow = result.table["detectable_flow"]
    seen = flow[np.isfinite(flow)]
    label = "smallest detectable leak (L/s)\nthe darkest: this or more"
    # A few all but blind spots would flatten the colours of the rest.
    shown = flow.clip(upper=seen.quantile(0.95) if len(seen) else result.flow)
    picture = plot_network(run.net, shown, sensors=run.obs, label=label, pipes=result.pipes)
    folder.write("map.png", render(picture, "png"))
    say(f"Written to {folder.path}: {', '.join(sorted(folder.written))}")
    return True
