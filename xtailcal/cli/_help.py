"""The layout of ``--help``: the options under headings, in the order in which they are needed."""

import click

# An option that is not listed here belongs to its command alone, and comes first.
_HEADINGS = {
    "The question": (
        "threshold quantile climatology return-period tail event keep dim by tolerance "
        "no-trust-range"
    ),
    "Output": "output cf-order report plot json",
    "Which data": "variable obs forecast compare members group sel",
    "Grids, periods and times": (
        "interpolate accumulated period obs-period obs-ends time-zone time-is date-format"
    ),
    "What the files leave unclear": "units missing role member-dim accept",
    "Statistical settings": (
        "method block resolution weights observation-error level seed sweep marginal u"
    ),
    "Running": "config workers scheduler help",
}
# Fewer options than this are read at a glance, and get no headings.
_FEWEST_GROUPED = 10


class GroupedCommand(click.Command):
    """A command whose help groups its options."""

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            max(option.opts, key=len).removeprefix("--"): record
            for option in self.get_params(context)
            if isinstance(option, click.Option) and (record := option.get_help_record(context))
        }
        if len(records) < _FEWEST_GROUPED:
            super().format_options(context, formatter)
            return
        groups = {
            heading: [records.pop(name) for name in names.split() if name in records]
            for heading, names in _HEADINGS.items()
        }
        for heading, own in ({"Options": list(records.values())} | groups).items():
            if own:
                with formatter.section(heading):
                    formatter.write_dl(own)
