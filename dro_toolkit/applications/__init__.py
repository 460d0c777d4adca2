"""Ready tools for particular problems."""

from dro_toolkit.applications._scalar import Decision, Interval
from dro_toolkit.applications.linear_program import (
    BestCase,
    LinearProgram,
    ViolationFrontier,
    ViolationModel,
    ViolationSolution,
)
from dro_toolkit.applications.newsvendor import max_min_order, order_interval, scarf_order
from dro_toolkit.applications.pricing import max_min_price
from dro_toolkit.applications.project import DurationBounds, ExpectedDuration, Project
from dro_toolkit.applications.regret import RegretPrice, regret_price, regret_ratio
from dro_toolkit.applications.reinsurance import layer_payment, retained_claim, ruin_probability

__all__ = [
    "BestCase",
    "Decision",
    "DurationBounds",
    "ExpectedDuration",
    "Interval",
    "LinearProgram",
    "Project",
    "RegretPrice",
    "ViolationFrontier",
    "ViolationModel",
    "ViolationSolution",
    "layer_payment",
    "max_min_order",
    "max_min_price",
    "order_interval",
    "regret_price",
    "regret_ratio",
    "retained_claim",
    "ruin_probability",
    "scarf_order",
]
