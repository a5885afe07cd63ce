"""All numbers, as Markdown tables and as JSON."""

import json

from cascadespin.inference import Measurement


def cell(number):
    if number is None:
        return ""
    if isinstance(number, Measurement):
        # A mean has no error if every event gives the same value.
        return str(number) if number.error > 0 else f"{number.value:g}"
    return str(number)


def plain(number):
    return number.to_dict() if isinstance(number, Measurement) else float(number)


def markdown(title, columns, labels, sources):
    """One row for each sample and source that has any of these columns."""
    rows = [["", "From", *columns.values()], ["---"] * (2 + len(columns))]
    for name, label in labels.items():
        for source, numbers in sources.items():
            cells = [cell(numbers.get(name, {}).get(key)) for key in columns]
            if any(cells):
                rows.append([label, source, *cells])
    return f"## {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def write(folder, studies, sources):
    """`sources` holds numbers by source, sample and quantity."""
    tables = [
        markdown(title, columns, study.LABEL, sources)
        for study in studies
        for title, columns in study.TABLES.items()
    ]
    (folder / "numbers.md").write_text("\n".join(tables), encoding="utf-8")
    text = json.dumps(sources, indent=1, default=plain)
    (folder / "numbers.json").write_text(text, encoding="utf-8")
