"""The sizes of EPANET's units, in metres and litres per second."""

from pmleak.network.network import FileUnits

FOOT = 0.3048
_GALLON = 3.785411784
_DAY = 86400

# L/s in each flow unit, in the order of EPANET's codes. The first five are US units.
FLOW_UNITS = {
    "CFS": 1000 * FOOT**3,
    "GPM": _GALLON / 60,
    "MGD": 1e6 * _GALLON / _DAY,
    "IMGD": 1e6 * 4.54609 / _DAY,
    "AFD": 43560 * 1000 * FOOT**3 / _DAY,
    "LPS": 1.0,
    "LPM": 1 / 60,
    "MLD": 1e6 / _DAY,
    "CMH": 1000 / 3600,
    "CMD": 1000 / _DAY,
    "CMS": 1000.0,
}
# EPANET rounds these two so coarsely that exact sizes would move its heads by 0.02% of the head loss.
_ROUNDED_BY_EPANET = {"IMGD": FLOW_UNITS["CFS"] / 0.5382, "AFD": FLOW_UNITS["CFS"] / 1.9837}

# Metres of water in each pressure unit, in the order of EPANET's codes and with its constants.
_PSI = FOOT / 0.4333
PRESSURE_UNITS = {"PSI": _PSI, "KPA": _PSI / 6.895, "METERS": 1.0, "BAR": _PSI / 0.068948, "FEET": FOOT}


def file_units(flow_code: int, pressure_code: int, specific_gravity: float) -> FileUnits:
    """The units of a file with these EPANET options."""
    flow, pressure = list(FLOW_UNITS)[flow_code], list(PRESSURE_UNITS)[pressure_code]
    is_us = flow_code < 5
    is_height = pressure in ("METERS", "FEET")
    return FileUnits(
        flow=_ROUNDED_BY_EPANET.get(flow, FLOW_UNITS[flow]),
        length=FOOT if is_us else 1.0,
        pressure=PRESSURE_UNITS[pressure] / (1.0 if is_height else specific_gravity),
        emitter_pressure=_PSI / specific_gravity if is_us else 1.0,
        specific_gravity=specific_gravity,
    )
