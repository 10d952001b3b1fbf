"""Settling the columns of the sites' tables together, as if they were one table."""

from typing import NamedTuple

from common import classes, features
from common.data import Source
from common.headings import MISSING
from common.schema import Raw
from common.sites import Refusal, Sites

# A column's kind at a site is one of these, or else the reason why that site would leave it out.
_NUMBERS, _WORDS, _EMPTY, _MARGIN = "numbers", "words", "empty", "margin"


class _Survey(NamedTuple):
    """A site's own view of its table. Only `kinds` is for the others."""

    layout: features.Layout
    kinds: dict[str, str]


def settle(sources: list[Source], label: str | None, sites: Sites) -> None:
    """Turn each local site's table into examples, with the same features at all sites."""
    _check_decimal_marks(sources, sites)
    _spell_names_alike(sources, sites)

    def find_label(site: int, source: Source) -> str | None:
        return None if site else features.label_name(source.train, label)

    label = sites.gather(sites.each(find_label, sites.local, sources))[0]
    surveys = sites.each(lambda source: _survey(source, label), sources)
    # As pairs, since the order counts.
    kinds = list(map(dict, sites.gather([list(survey.kinds.items()) for survey in surveys])))
    names = list(dict.fromkeys(name for own in kinds for name in own))
    names = [name for name in names if {own.get(name, _MARGIN) for own in kinds} != {_MARGIN}]
    reasons = {name: why for name in names if (why := _reason_to_leave_out(name, kinds))}
    worded = [n for n in names if n not in reasons and all(own[n] != _NUMBERS for own in kinds)]
    rows = sum(sites.gather([len(survey.layout.labels) for survey in surveys]))
    words, notes = _unite_words(worded, sources, surveys, sites)
    reasons |= {n: why for n in worded if (why := features.unlike_categories(words[n], rows))}
    columns = {name: words.get(name) for name in names if name not in reasons}
    if reasons:
        notes.append(f"all sites {features.left_out_note(reasons)}")
    if not columns:
        raise Refusal(f"{notes[-1]} So no feature is left.")
    sources[0].schema.notes += notes

    def encode(source: Source, survey: _Survey) -> None:
        source.schema.names, source.schema.columns = names, columns
        x = features.encode(source.train, survey.layout.columns, source.schema)
        source.train = Raw(x, survey.layout.labels)

    sites.each(encode, sources, surveys)


def _check_decimal_marks(sources: list[Source], sites: Sites) -> None:
    """Each file has its own mark, but beside decimal commas a bare 1.200 may be twelve hundred."""
    if "," in (marks := sites.gather([source.schema.decimal for source in sources])):

        def check(source: Source) -> None:
            if place := source.train.doubtful_point:
                raise ValueError(
                    f"{source.path}, {place}, the point may be for thousands, since site "
                    f"{marks.index(',')} has decimal commas. Write it without, or with a comma."
                )

        sites.each(check, sources)


def _spell_names_alike(sources: list[Source], sites: Sites) -> None:
    wanted = sites.gather([source.train.names for source in sources])[0]
    for source in sources:
        source.train.respell(wanted)


def _survey(source: Source, label: str) -> _Survey:
    table, schema = source.train, source.schema
    layout = features.lay_out(table, label, schema)
    reasons, kinds = features.choose(table, layout, schema), {}
    for name, i in layout.columns.items():
        if i not in table.parsed and all(map(MISSING.fullmatch, set(table.words(i)))):
            kinds[name] = _EMPTY
        elif name in reasons:
            kinds[name] = reasons[name].partition(features.EXAMPLE)[0]
        else:
            kinds[name] = _WORDS if schema.columns[name] else _NUMBERS
    # A column without a name or values is a margin, unless another site has values in it.
    for i, name in enumerate(table.names):
        if name and name not in kinds and name.casefold() != label.casefold():
            layout.columns[name], kinds[name] = i, _MARGIN
    return _Survey(layout, {name: kinds[name] for name in sorted(kinds, key=layout.columns.get)})


def _reason_to_leave_out(name: str, kinds: list[dict[str, str]]) -> str | None:
    """One site's reason holds for all, so that its names or dates are never sent."""
    first = {own.get(name): site for site, own in reversed(list(enumerate(kinds)))}
    reasons = [kind for kind in first if kind not in (None, _NUMBERS, _WORDS, _EMPTY, _MARGIN)]
    if features.COUNTS_ROWS in reasons:
        return f"{features.COUNTS_ROWS} at site {first[features.COUNTS_ROWS]}"
    if _NUMBERS in first and (texts := [kind for kind in (_WORDS, *reasons) if kind in first]):
        raise Refusal(
            f"column {name!r} holds words at site {first[texts[0]]}, but numbers at site "
            f"{first[_NUMBERS]}. Write its values in the same way at all sites."
        )
    if reasons:
        return f"{reasons[-1]} at site {first[reasons[-1]]}"
    if None in first:
        lacking = first.pop(None)
        others = [other for other in kinds[lacking] if any(other not in own for own in kinds)]
        hint = f" It has {', '.join(map(repr, others[:5]))}, which others lack." * bool(others)
        raise Refusal(
            f"site {lacking} lacks the column {name!r}, which site {min(first.values())} has."
            f"{hint} Give all sites the same columns; one may be empty."
        )
    return None


def _unite_words(
    names: list[str], sources: list[Source], surveys: list[_Survey], sites: Sites
) -> tuple[dict[str, list[str]], list[str]]:
    """Each of these columns' words at all sites, and notes on their spellings."""
    everywhere = sites.gather(
        [
            [sorted(set(source.train.words(survey.layout.columns[name]))) for name in names]
            for source, survey in zip(sources, surveys, strict=True)
        ]
    )
    words, notes = {}, []
    for name, *by_site in zip(names, *everywhere, strict=True):
        words[name] = sorted(set().union(*by_site))
        if doubt := classes.doubtful_spelling(by_site):
            notes.append(f"in column {name} of {doubt} They count as two words.")
    return words, notes
