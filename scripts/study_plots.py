"""Draws the plots of docs/paper.md from its tables, whose cells are a mean ± a standard deviation."""

from functools import partial

from tables import FORCE, numbers, table

LOSS, TRAINING_LOSS, ENERGY = "Loss × 1000", "Training loss × 1000", "Energy, meV/atom"
PARAMETERS, MINUTES = "Radial / all parameters", "CPU minutes"


def rows(heading):
    columns = table("paper.md", heading)
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def with_spreads(cells):
    return numbers(cells), numbers(cell.partition("±")[2] or "0" for cell in cells)


def draw_dots(panel, heading, column):
    """One row of the table to a line. Only the leftmost panel names them."""
    found = rows(heading)
    means, spreads = with_spreads([row[column] for row in found])
    panel.errorbar(means, range(len(found)), xerr=spreads, fmt="o", capsize=2)
    names = [row["Model"] * panel.get_subplotspec().is_first_col() for row in found]
    panel.set_yticks(range(len(found)), names)
    panel.set(xlabel=column, ylim=(len(found) - 0.5, -0.5))
    if column == MINUTES:
        panel.set_xlim(0, 1.2 * max(means))


def draw_lines(panel, column, xlabel, place):
    """`place` gives a row's line and its position along that, or None to leave it out."""
    lines = {}
    for heading in ("Ranks", "Levels", "Against ETN"):
        for row in rows(heading):
            if found := place(heading, row):
                lines.setdefault(found[0], []).append((found[1], row[column]))
    for name, points in lines.items():
        positions, cells = zip(*points, strict=True)
        panel.errorbar(positions, *with_spreads(cells), fmt="o-", capsize=2, markersize=4, label=name)
    panel.set(xlabel=xlabel, ylabel=column)
    panel.locator_params("x", integer=True, steps=[1, 2, 10])
    if panel.get_subplotspec().is_last_col():
        panel.legend(frameon=False, fontsize=9)


def draw_densities(panel):
    """Each model's points are shifted a little, so that the error bars show."""
    found = rows("The melt")
    columns = [column for column in found[0] if column.endswith(" K")]
    for shift, row in enumerate(found, -(len(found) // 2)):
        kelvins = [kelvin + 8 * shift for kelvin in numbers(columns)]
        densities = with_spreads([row[column] for column in columns])
        panel.errorbar(kelvins, *densities, fmt="o", capsize=2, markersize=4, label=row["Model"])
    panel.set(xlabel="temperature, K", ylabel="Density, g/cm³", xticks=numbers(columns))
    panel.legend(frameon=False, fontsize=9)


def size(row):
    return int(row[PARAMETERS].split("/")[1])


def at_level_14(heading, row):
    if heading == "Ranks" or row["Model"] == "14, Dense":
        return row["Model"].removeprefix("14, ").split()[0], size(row)
    return None


def by_level(heading, row):
    level, _, name = row["Model"].partition(", ")
    return (name, int(level)) if heading == "Levels" else None


def beside_etn(heading, row):
    if heading == "Levels":
        return ("MF at half size, levels 6 to 18", size(row)) if row["Model"].endswith("MF") else None
    return row["Model"].split()[0] + ", level 14" * (heading == "Ranks"), size(row)


def dots(heading, *columns):
    return [partial(draw_dots, heading=heading, column=column) for column in columns]


def lines(xlabel, place, *columns):
    return [partial(draw_lines, column=column, xlabel=xlabel, place=place) for column in columns]


FIGURES = {
    "study-protocol": dots("The paper's protocol", TRAINING_LOSS, FORCE, MINUTES),
    "study-augmentation": dots("Rank augmentation's settings", TRAINING_LOSS, LOSS, MINUTES),
    "study-ranks": lines("parameters in all", at_level_14, TRAINING_LOSS, LOSS),
    "study-levels": lines("level", by_level, LOSS, ENERGY, FORCE),
    "study-etn": lines("parameters in all", beside_etn, ENERGY, FORCE),
    "study-ace": dots("ACE", ENERGY, FORCE),
    "study-melt": [*dots("The melt", FORCE), draw_densities],
    "study-polymorphs": dots("Polymorphs", FORCE, "β − α as given", "β − α relaxed"),
}
