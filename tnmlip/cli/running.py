"""Around a fit: live progress, signals, saving, and the table at the end."""

import argparse
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from types import FrameType
from typing import Any

from tnmlip.cli import DONE
from tnmlip.cli.options import check_outputs
from tnmlip.cli.output import (
    ERROR_HEADINGS,
    MEASURE_HEADINGS,
    describe_counts,
    describe_format,
    describe_terms,
    error_cells,
    measure_rows,
    note,
    print_json,
    print_table,
)
from tnmlip.cli.progress import progress_display
from tnmlip.data import Dataset
from tnmlip.errors import ClusterError, FitError, InputError, TnmlipError
from tnmlip.model.loading import is_foreign_name
from tnmlip.model.parameters import spell_ranks
from tnmlip.optimize import Stop
from tnmlip.training import FitResult, Progress
from tnmlip.training.options import FitOptions
from tnmlip.training.terms import with_added_dispersion
from tnmlip.uncertainty.doubts import as_fitted


class _Signals:
    """The first SIGINT or SIGTERM asks the fit to stop after its iteration, and a second stops it at once."""

    def __init__(self, stack: ExitStack) -> None:
        self.received = 0
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, self._handle))

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.received:
            raise KeyboardInterrupt
        self.received = number


def member_paths(output: str, count: int) -> list[Path]:
    """Where an ensemble's members go: alloy-1.tnmlip and so on."""
    path = Path(output)
    return [path.with_stem(f"{path.stem}-{member + 1}") for member in range(count)] if count > 1 else []


def check_model_outputs(arguments: argparse.Namespace, data: list[str], members: int = 1) -> None:
    if is_foreign_name(arguments.output):
        raise InputError(
            f"{arguments.output}: a model is saved as .tnmlip; `tnmlip export` then writes that format"
        )
    resumable = arguments.resume and _checkpoint(arguments).exists()
    inputs, overwrite = [*data, *(arguments.valid or [])], arguments.force or resumable
    check_outputs([arguments.output], inputs, overwrite=overwrite)
    check_outputs(member_paths(arguments.output, members), inputs, overwrite=overwrite)
    if _checkpoint(arguments).exists() and not (arguments.resume or arguments.force):
        raise InputError(
            f"{_checkpoint(arguments)}: an earlier fit left this; go on with --resume, or anew with --force"
        )


def _checkpoint(arguments: argparse.Namespace) -> Path:
    return Path(f"{arguments.output}.checkpoint").expanduser()


def _unfinished(arguments: argparse.Namespace) -> Path:
    """Where the model of a stopped run goes: never over the model that the run began with, which resuming needs."""
    output = Path(arguments.output).expanduser()
    original = vars(arguments).get("model") or vars(arguments).get("start")
    with suppress(OSError):
        if original and output.samefile(Path(original).expanduser()):
            return output.with_stem(f"{output.stem}.unfinished")
    return output


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def run_and_save(
    arguments: argparse.Namespace, work: Callable[..., FitResult], data: Dataset, valid: Dataset | None
) -> int:
    """Call `fit`, `compress` or `prune` with a checkpoint and a callback, save what it returns, and report."""
    with ExitStack() as stack:
        show, signals = stack.enter_context(progress_display(quiet=arguments.quiet)), _Signals(stack)

        def callback(step: Progress) -> bool:
            show(step)
            return bool(signals.received)

        is_new, unfinished = not _checkpoint(arguments).exists(), _unfinished(arguments)
        try:
            result = work(
                data,
                valid=valid,
                checkpoint=_checkpoint(arguments),
                resume=arguments.resume,
                callback=callback,
            )
        except ClusterError as error:
            if error.model is None:
                raise
            error.model.save(unfinished)
            raise ClusterError(
                f"{error}. {unfinished} holds the best model so far; repeat the command with --resume to go on"
            ) from error
        except TnmlipError:
            if is_new and not arguments.scheduler:  # resuming would only fail again
                _remove(_checkpoint(arguments))
            raise
        finished = result.stop is not Stop.INTERRUPTED
        output = arguments.output if finished else str(unfinished)
        result.model.save(output)
        for path, member in zip(
            member_paths(arguments.output, len(result.members)), result.members, strict=True
        ):
            member.model.save(path)
    if finished:
        _remove(_checkpoint(arguments))
        if not is_new and unfinished != Path(output).expanduser():
            _remove(unfinished)

    deviations = {  # frames that needed a cluster may not fit in this process
        name: result.model.deviations(
            as_fitted(
                with_added_dispersion(frames, FitOptions.of({}, result.model.recipe)), result.model.record
            ),
            threads=arguments.threads,
        )
        for name, frames in (("train", data), ("valid", valid))
        if finished and not arguments.scheduler and frames and all(frame.labelled for frame in frames)
    }
    if arguments.json:
        print_json(result.summary() | {"deviations": deviations, "output": output})
    else:
        _print_result(result, deviations, output)
    if (
        finished
        and result.stability
        and not result.stability.is_safe
        and result.model.record["guard"] == "auto"
    ):
        raise FitError(
            f"the model is saved as {output}, but its repairs failed; `export` needs --unsafe to take it"
        )
    if finished:
        return DONE
    note(f"interrupted: {output} holds the best model so far; repeat the command with --resume to go on")
    return 128 + signals.received


def _print_result(result: FitResult, deviations: dict[str, Any], output: str) -> None:
    summary, rows = result.summary(), []
    if result.front:
        name = "valid" if result.valid else "train"
        stages = [
            [f"{row['cost']:.0%}", row["parameters"]["total"], *error_cells(row[name])]
            for row in result.front
        ]
        print_table(["operations", "parameters", f"{name}\nloss", *ERROR_HEADINGS[1:]], stages, left=0)
    for name in ("train", "valid") if result.valid else ("train",):
        if result.before:
            rows += measure_rows(f"{name}, before", summary["before"][name])
        rows += measure_rows(
            f"{name}, after" if result.before else name, summary[name] | deviations.get(name, {})
        )
        if ensemble := summary.get("ensemble"):
            rows += measure_rows(f"{name}, mean ± 1σ", ensemble["mean"][name], ensemble["std"][name])
    print_table(["", *MEASURE_HEADINGS], rows)
    model, others = result.model, member_paths(output, len(result.members))
    choice = f"; `tnmlip inspect {output}` shows the others that were tried" * bool(summary["compared"])
    facts = {
        "model": f"{model.potential.name} of {' '.join(model.species)}",
        "format": describe_format(model.method, spell_ranks(model.ranks)) + choice,
        "parameters": describe_counts(summary["parameters"]),
        **({"speed": f"{result.speedup:.2f} times the original's, as measured"} if result.speedup else {}),
        "prior": f"{result.prior:g}" if result.prior else "off",
        **({"core": "ZBL, below each pair's trusted distance"} if model.potential.core is not None else {}),
        **describe_terms(model.summary()),
        "stopped": f"after {result.iterations} {result.optimizer} iterations and {result.seconds:.0f} s in all: "
        f"{result.stop.reason}",
        "saved": output + (f", the best of {others[0]} to {others[-1]}" if others else ""),
        "stability": result.stability or f"not tested; `tnmlip stability {output} DATA` does that",
        **({} if result.before else {"advice": result.advice}),
    }
    print_table(["", ""], facts.items(), left=2)
