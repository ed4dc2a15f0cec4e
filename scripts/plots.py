"""Draws the manual's plots from its own tables, so that each figure stands in one place."""

from functools import partial

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from study_plots import FIGURES
from tables import DOCS, FORCE, numbers, table


def draw_speed(panel):
    columns = table("speed.md", "In LAMMPS")
    names = columns["Potential"]
    for shift, title, label in (
        (-0.2, "mlip or pace", "pair_style mlip or pace"),
        (0.2, "tnmlip", "pair_style tnmlip"),
    ):
        places = [place + shift for place in range(len(names))]
        bars = panel.barh(
            places, numbers(columns[title]), 0.4, label=label, color="C0" if shift > 0 else "0.7"
        )
        panel.bar_label(bars, padding=2, fontsize=9)
    panel.set_yticks(range(len(names)), names)
    panel.set(
        xlabel="µs for an atom and a step",
        title="Published potentials in LAMMPS",
        xlim=(0, 1.2 * max(numbers(columns["mlip or pace"]))),
    )
    panel.set_ylim(len(names) - 0.5, -1.0)
    panel.legend(frameon=False, loc="upper right", fontsize=9)


def draw_learning_curve(panel):
    columns = table("accuracy.md", "Little data")
    frames = numbers(columns.pop("Frames"))
    for (title, cells), colour in zip(columns.items(), ("0.6", "C1", "C0"), strict=True):
        panel.loglog(frames, numbers(cells), "o-", label=title, color=colour)
    panel.set_xticks(frames, [f"{each:g}" for each in frames])
    panel.set_xticks([], minor=True)
    panel.set(xlabel="training frames of Mo-Nb-Ta-W", ylabel="force RMSE, meV/Å", title="Fits to little data")
    panel.legend(frameon=False, fontsize=9)


def draw_costs(panel, data):
    """Force error against the time of a step. The ETNs are joined, from small to large."""
    columns = table("accuracy.md", "Accuracy against cost")
    rows = zip(*(columns[each] for each in ("Data", "Model", "Step, µs", FORCE)), strict=True)
    places = {model: numbers(cells) for name, model, *cells in rows if name == data}
    etns = [places.pop(model) for model in list(places) if model.startswith("ETN")]
    panel.plot(*zip(*etns, strict=True), "o-", color="C0")
    panel.annotate(
        "default ETN", etns[0], (0, 7), textcoords="offset points", ha="center", size=8, color="C0"
    )
    for model, place in places.items():
        panel.plot(*place, "o", color="0.5")
        panel.annotate(model, place, (0, 7), textcoords="offset points", ha="center", size=8)
    panel.set(xscale="log", xlabel="µs for an atom and a step", ylabel="force RMSE, meV/Å", title=data)
    panel.margins(0.3, 0.2)
    panel.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")


def draw():
    silicon, molybdenum, copper, nitride = (
        partial(draw_costs, data=each) for each in ("Si", "Mo", "Cu", "MoSi₂N₄")
    )
    for name, painters in {
        "overview": (silicon, nitride),
        "step-cost": (molybdenum, copper),
        "learning-curve": (draw_learning_curve,),
        "lammps-speed": (draw_speed,),
        **FIGURES,
    }.items():
        figure = Figure(figsize=(min(3 + 3.2 * len(painters), 9.4), 3.1), layout="constrained")
        for painter, panel in zip(painters, figure.subplots(1, len(painters), squeeze=False)[0], strict=True):
            painter(panel)
            panel.spines[["top", "right"]].set_visible(False)
        figure.savefig(DOCS / "pictures" / f"{name}.png", dpi=110)
