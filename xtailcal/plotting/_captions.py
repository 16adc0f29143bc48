"""The lines over a figure that say what it is of, so that it can be passed on alone."""

import textwrap

import xarray as xr
from matplotlib.figure import Figure

from xtailcal.plotting._canvas import AS_TYPED
from xtailcal.results._format import threshold_dims
from xtailcal.results._labels import subject_of, threshold_texts


def add_caption(figure: Figure, result: xr.Dataset) -> None:
    width = int(11.5 * figure.get_figwidth())
    lines: list[str] = []
    for part in filter(
        None, [result.attrs.get("input_title"), subject_of(result), _events(result)]
    ):
        if lines and len(joined := f"{lines[-1]}; {part}") <= width:
            lines[-1] = joined
        else:
            lines += textwrap.wrap(str(part), width, max_lines=3)
    figure.suptitle("\n".join(lines), fontsize="medium", color="0.25", **AS_TYPED)


def _events(result: xr.Dataset) -> str:
    if "n_exceedances" not in result:
        return ""
    own, events = threshold_dims(result), result["n_exceedances"]
    events = events.max("model") if "model" in events.dims else events
    counts = (
        events.sum([dim for dim in events.dims if dim not in own]).transpose(*own).values.ravel()
    )
    texts = threshold_texts(result, own)
    found = [
        (int(n), text) for n, text in zip(counts, texts, strict=True) if "standard" not in text
    ]
    side = "below" if result.attrs.get("tail") == "lower" else "above"
    if not found:
        return f"{int(counts.max()):,} cases"
    if len(found) > 3:
        return f"{min(found)[0]:,} to {max(found)[0]:,} events"
    return "events: " + ", ".join(f"{n:,} {side} {text}" for n, text in found)
