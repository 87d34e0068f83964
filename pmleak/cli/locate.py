"""`pmleak locate`: search every candidate, and save the probabilities."""

from typing import TYPE_CHECKING

import pmleak
from pmleak.cli.run import Run, publish, save_draws, save_settings
from pmleak.report.files import ResultFolder

if TYPE_CHECKING:
    from pmleak.inference.location.result import Location


def search(run: Run) -> "Location":
    """Search as the settings say."""
    run.adopt_defaults("locate", pmleak.locate)
    shared = {
        key: v for key, v in run.options("model").items() if key in ("candidates", "beta", "model_error")
    }
    return pmleak.locate(
        run.net,
        run.obs,
        baseline=run.baseline,
        conditions=run.conditions,
        random_seed=run.settings["seed"],
        progress=True,
        **shared,
        **run.options("locate"),
    )


def locate(run: Run, folder: ResultFolder) -> bool:
    """Carry out the command, and return whether it ran to its end."""
    found = search(run)

    from pmleak.report.figures import render
    from pmleak.report.locate_page import locate_page, locations_table
    from pmleak.report.location_map import plot_location
    from pmleak.report.tables import to_csv, to_geojson, to_xlsx

    table = locations_table(found)
    folder.write("locations.csv", to_csv(table))
    save_settings(run, folder)
    save_draws(run, folder, found.posterior)
    folder.write("locations.xlsx", to_xlsx(table))
    folder.write("locations.geojson", to_geojson(run.net, table, pipes=found.pipes))
    picture = plot_location(found)
    folder.write("map.png", render(picture, "png"))
    publish(run, folder, locate_page(found, picture, run.warnings))
    return True
