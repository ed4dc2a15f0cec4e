"""Draws the manual's plots from its own tables, so that each figure stands in one place."""

from functools import partial

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from study_plots import FIGURES
from tables import DOCS, FORCE, numbers, table

COSTS = {"Step, µs": "µs for an atom and a step", "Fit, CPU s": "CPU seconds of fitting"}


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


def draw_costs(panel, data, cost):
    """Force error against one column of costs, for the models that have such a cost."""
    columns = table("accuracy.md", "Accuracy against cost")
    for name, model, *cells in zip(*(columns[each] for each in ("Data", "Model", cost, FORCE)), strict=True):
        if name == data and cells[0]:
            place, is_ours = numbers(cells), model.startswith(("ETN", "MTP"))
            panel.plot(*place, "o", color="C0" if is_ours else "0.5")
            rise = -10 if model == "ETN medium" else 8
            panel.annotate(
                model, place, (0, rise), textcoords="offset points", ha="center", va="center", size=8
            )
    panel.set(xscale="log", xlabel=COSTS[cost], ylabel="force RMSE, meV/Å", title=data)
    panel.margins(0.3, 0.2)
    panel.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter="")


def draw():
    step, fit = ([partial(draw_costs, data=data, cost=cost) for data in ("Si", "Mo", "Cu")] for cost in COSTS)
    for name, painters in {
        "overview": (step[0], draw_speed),
        "step-cost": step,
        "fit-cost": fit,
        "learning-curve": (draw_learning_curve,),
        "lammps-speed": (draw_speed,),
        **FIGURES,
    }.items():
        figure = Figure(figsize=(min(3 + 3.2 * len(painters), 9.4), 3.1), layout="constrained")
        for painter, panel in zip(painters, figure.subplots(1, len(painters), squeeze=False)[0], strict=True):
            painter(panel)
            panel.spines[["top", "right"]].set_visible(False)
        figure.savefig(DOCS / "pictures" / f"{name}.png", dpi=110)
