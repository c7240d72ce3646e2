"""The saved form of a planner's choices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._core.planner import Plan
from .._options.checks import as_choice, as_count

# Ids and counts stay far enough below 2**63 that no run of inserts can overflow them.
MAX_ID = 2**62
_CALLS = {"single": False, "batch": True}


def encode_plan(plan: Plan) -> dict[str, Any]:
    choices = {call: plan.choices[batch] for call, batch in _CALLS.items() if batch in plan.choices}
    return {"choices": choices, "changes_left": max(plan.changes_left, 0)}


def decode_plan(fields: dict[str, Any], methods: Sequence[str]) -> Plan:
    """Check a plan, which may name only some methods."""
    choices = {_CALLS[call]: as_choice(name, "choice", methods) for call, name in fields["choices"].items()}
    return Plan(choices, as_count(fields["changes_left"], "changes_left", 0, MAX_ID))
