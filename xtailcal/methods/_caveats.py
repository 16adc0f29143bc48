"""What in a call could make a perfect forecast fail, as far as is known before reading."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from xtailcal._cutoffs import BLOCKS_PER_LEAD_SPAN
from xtailcal._flags import ForecastKind, NoteCode
from xtailcal.arguments import Cases, Thresholds
from xtailcal.methods._case_values import ShareOrigin
from xtailcal.presentation import note_text
from xtailcal.results import Caveats, Note, as_json


def caveat_attrs(
    cases: Cases, thresholds: Thresholds, limits: Sequence[Note] = ()
) -> dict[str, Any]:
    """The call's caveats as attributes: as records, and as sentences for whoever reads the file."""
    if cases.mixed_resolution:
        limits = [Note(NoteCode.MIXED_RESOLUTION, details=(cases.mixed_resolution,)), *limits]
    by_kind = {int(model.kind): model.caution for model in cases.models if model.caution}
    has_ranks = any(model.kind == ForecastKind.RANK_ENSEMBLE for model in cases.models)
    if has_ranks and _has_strata_of_members(cases):
        by_kind[int(ForecastKind.RANK_ENSEMBLE)] = NoteCode.STRATA_OF_MEMBERS
    caveats = Caveats(
        limits=limits,
        cautions=[*_on_thresholds(cases, thresholds), *_on_dependence(cases)],
        cautions_by_kind=by_kind,
        is_block_chosen=cases.is_block_chosen,
        is_resolution_chosen=cases.is_resolution_chosen,
    )

    cautions = {
        "by_kind": {kind: note_text(Note(code)) for kind, code in by_kind.items()},
        "general": [note_text(note) for note in caveats.cautions],
    }
    attrs: dict[str, Any] = caveats.attrs | {"cautions": as_json(cautions)}
    if cases.lacks_area_weights:
        attrs["weights_lack_area"] = 1
    if limits:
        attrs["limits"] = "\n".join(note_text(note) for note in limits)
    return attrs


def _has_strata_of_members(cases: Cases) -> bool:
    """Whether a stratum is, or may be, made of an ensemble's members without the observation."""
    for stratum in cases.strata:
        group = stratum.group
        if (origin := ShareOrigin.of(group)) is not None:
            if not origin.with_obs:
                return True
            continue
        varies_by_case = set(group.dims) == set(cases.sizes)
        is_coordinate = group.name in cases.coords or group.name in cases.sizes
        if varies_by_case and not is_coordinate:
            return True
    return False


def _on_thresholds(cases: Cases, thresholds: Thresholds) -> list[Note]:
    are_places_pooled = not set(thresholds.field.case_dims) <= set(cases.kept)
    return (
        [Note(NoteCode.IN_SAMPLE_THRESHOLDS)] if thresholds.in_sample and are_places_pooled else []
    )


def _on_dependence(cases: Cases) -> list[Note]:
    """A note if the cases may depend on each other in a way that the blocks miss."""
    if cases.is_block_chosen:
        return []
    if not cases.blocks:
        pooled = [dim for dim, size in cases.sizes.items() if dim not in cases.kept and size > 1]
        may_share_weather = len(pooled) > 1 or (pooled and cases.has_dates)
        return [Note(NoteCode.NO_BLOCKS)] if may_share_weather else []

    timeline = cases.timeline
    if timeline is None or timeline.dim not in cases.blocks:
        return []
    block_length = timeline.n_starts / len(np.unique(cases.blocks[timeline.dim].codes))
    lead_span = timeline.span(cases.kept)
    if block_length < BLOCKS_PER_LEAD_SPAN * lead_span:
        return [Note(NoteCode.BLOCKS_SHORTER_THAN_LEADS, (math.ceil(lead_span),))]
    return []
