"""Building new methods in small steps, one for each change, so that no single call pays for a whole build."""

from __future__ import annotations

import dataclasses
from collections.abc import Generator, Sequence

from .._data.contents import Change
from .._methods import METHODS
from .._methods.kind import Kind
from .._methods.method import Method
from .._methods.setup import Setup
from .choosing import choosing


class Renewal:
    """Chooses and builds again for the kinds of call that are in use."""

    def __init__(self, setup: Setup, kinds: Sequence[type[Kind]], in_use: dict[bool, str]) -> None:
        self.setup = dataclasses.replace(setup, peer=None)
        self.setup.holds_survey = True
        self.choices = dict(in_use)  # by whether the call is a batch
        self.built: dict[str, Method] = {}  # what is finished so far, by name
        self._steps = self._all_steps(kinds)
        next(self._steps)

    def _build(self, kind: type[Kind]) -> Generator[None, Change, Method]:
        if kind.name not in self.built:
            self.built[kind.name] = yield from kind.renewal(self.setup)
        return self.built[kind.name]

    def _all_steps(self, kinds: Sequence[type[Kind]]) -> Generator[None, Change, None]:
        yield
        for batch, name in self.choices.items():
            if self.setup.settings.method == "auto":
                self.choices[batch] = yield from choosing(self.setup, kinds, batch, self._build)
            else:
                yield from METHODS[name].looks(self.setup)
                yield from self._build(METHODS[name])
        self.setup.holds_survey = False

    def keeps_up(self, change: Change) -> bool:
        """Let the finished methods follow a change. Return False if the renewal must start again."""
        return not change.halvings and all(method.follow(change) for method in self.built.values())

    def step(self, change: Change) -> bool:
        """Do the work that a change pays for. Return whether all is done."""
        try:
            self._steps.send(change)
        except StopIteration:
            return not self.setup.holds_survey
        return False
