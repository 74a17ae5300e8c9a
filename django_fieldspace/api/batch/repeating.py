"""Answers a batch that has been applied before, as far as its caller is still let in."""

from __future__ import annotations

from django.http import HttpResponseBase

from django_fieldspace.api.batch.answers import Answer
from django_fieldspace.api.batch.runner import Abandoned, Runner
from django_fieldspace.api.batch.steps import Step
from django_fieldspace.api.http.inner import Goal
from django_fieldspace.api.receipts import showing
from django_fieldspace.api.receipts.handling import FIRST_ANSWER
from django_fieldspace.api.receipts.ledger import Kept, Repeated
from django_fieldspace.api.viewsets import ReadOnlyResourceViewSet


def repeat(runner: Runner, first: list[Kept]) -> list[Answer]:
    """No write's handler runs. If one that was applied would be refused now, so is the batch."""
    answers = []
    for index, (step, kept) in enumerate(zip(runner.steps, first, strict=True)):
        again = _again(runner, step, kept)
        if isinstance(again, Kept):
            answers.append(Answer(again.status, again.headers, again.body))
        elif again.status_code >= 500 or (step.call.writes and kept.status < 400):
            raise Abandoned(index, again, was_applied=True)
        else:
            answers.append(Answer.of(again))
    return answers


def _again(runner: Runner, step: Step, kept: Kept) -> Kept | HttpResponseBase:
    if kept.status >= 400 and showing.existing_in(kept.body) is None:
        return kept
    if not step.call.writes:
        return _read_again(runner, step, kept)
    if not step.goes_to(ReadOnlyResourceViewSet):
        return runner.probe(step, Goal.ADMISSION) or kept
    try:
        return runner.dispatch(step, Goal.ANSWER, {FIRST_ANSWER: kept})
    except Repeated as repeated:
        return repeated.answers[0]


def _read_again(runner: Runner, step: Step, kept: Kept) -> Kept | HttpResponseBase:
    """The first answer stands if the caller would still be shown all its records."""
    response = runner.dispatch(step, Goal.ANSWER)
    if response.status_code != kept.status or kept.status >= 400:
        return response
    is_still_shown = showing.ids_in(kept.body) <= showing.ids_in(Answer.of(response).body)
    return kept if is_still_shown else response
