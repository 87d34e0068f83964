"""What a file's controls and rules can do to its links, read without running them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pmleak.io.epanet import Count, Link, Project

_RULE_CLOSES = 2  # EPANET's code for STATUS IS CLOSED

type Trigger = tuple[int, int, float]  # The kind of control, its node, and its level or time


def can_shut(project: Project) -> NDArray[np.bool_]:
    """Mark the links that start shut, that a control or rule shuts, or that follow a pattern of speeds."""
    marked = (project.values(Link.INITSTATUS) == 0) | (project.values(Link.PATTERN) > 0)
    marked[[link for link, opens in _orders(project).items() if not all(opens.values())]] = True
    marked[list(_shut_by_rules(project))] = True
    return marked


def followers(project: Project, kinds: tuple[str, ...]) -> dict[str, dict[str, bool]]:
    """For each pump, the pipes that its very controls switch too, and whether each is open while it runs."""
    ids, orders, found = project.ids("link"), _orders(project), {}
    for pump, own in orders.items():
        if kinds[pump] == "pump" and len(set(own.values())) == 2:
            opposite = {trigger: not opens for trigger, opens in own.items()}
            found[ids[pump]] = {
                ids[link]: opens == own
                for link, opens in orders.items()
                if kinds[link] == "pipe" and opens in (own, opposite)
            }
    return found


def _orders(project: Project) -> dict[int, dict[Trigger, bool]]:
    """By a link's position, whether each of its simple controls opens it."""
    orders: dict[int, dict[Trigger, bool]] = {}
    for control in range(project.count(Count.CONTROL)):
        kind, link, setting, node, level = project.get("getcontrol", "iidid", control + 1)
        orders.setdefault(link - 1, {})[kind, node, level] = setting > 0
    return orders


def _shut_by_rules(project: Project) -> Iterator[int]:
    for rule in range(1, project.count(Count.RULE) + 1):
        _, *counts, _ = project.get("getrule", "iiid", rule)
        for clause, count in zip(("then", "else"), counts, strict=True):
            for action in range(1, count + 1):
                link, status, setting = project.get(f"get{clause}action", "iid", rule, action)
                if status == _RULE_CLOSES or setting == 0:
                    yield link - 1
