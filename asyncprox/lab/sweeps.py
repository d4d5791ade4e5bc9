"""Many simulated runs of one problem, in parallel."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from asyncprox import checks
from asyncprox.engine.cores import usable_cores
from asyncprox.engine.delayed import Delayed, DelayModel
from asyncprox.engine.driver import Driver
from asyncprox.engine.monitor import Callback, Monitor
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Method
from asyncprox.kernels.frames import Array
from asyncprox.methods.own_method import OwnMethod
from asyncprox.problems.base import Problem
from asyncprox.solving import checked_request

Record = dict[str, Any]
Delay = int | DelayModel | Delayed | Array
_OPTIONS = ("tol", "max_epochs", "time_limit", "x0", "check_every")


def sweep(
    problem: Problem,
    methods: Method | Iterable[Method] | Mapping[str, Method],
    delays: Delay | Iterable[Delay] = 0,
    steps: float | Iterable[float] | None = None,
    seeds: int | Iterable[int] = 0,
    *,
    workers: int | None = None,
    progress: bool = True,
    history: bool = False,
    **options: Any,
) -> list[Record]:
    """Solve under `Delayed` with every combination of method, delay, step and seed.

    A run that diverges or runs out of epochs is a record like any other, with no warning.

    Parameters
    ----------
    problem
        What to minimise.
    methods
        One method, several, or a mapping from labels to methods. A synchronous method has no
        stale reads, so it runs at delay 0 alone.
    delays
        Integers, delay models or `Delayed` schedules. Put an array of delays in a list, or in
        `Recorded`.
    steps
        Values for each method's ``step``, or for the first parameter of your own method. None
        leaves the methods as they are. Each run gets copies of the arrays among those parameters.
    seeds
        One seed or several.
    workers
        How many runs go at once; by default, one per core. The records do not depend on it.
    progress
        Whether to show a progress bar.
    history
        Whether each record also keeps the run's `History`, from epoch 0, for `plot_curves`.
    **options
        ``tol``, ``max_epochs``, ``time_limit``, ``x0`` and ``check_every``, as for `solve`.

    Returns
    -------
    list of dict
        One record per run, for ``pandas.DataFrame``: "method", "delay", "step", "seed", "status",
        "objective", "residual", "epochs", "mean_delay", "max_delay" and "seconds".
        Different methods or delays never share a label.
    """
    from tqdm.auto import tqdm

    check_options(options)
    checks.choice("history", history, (True, False))
    schedules = [each if isinstance(each, Delayed) else Delayed(each) for each in listed(delays)]
    labelled_delays = list(zip(_distinct(schedules, _delay_label), schedules, strict=True))
    steps_given, seeds_given = listed(steps), listed(seeds)
    cases = [
        _Case(label, method, step, delay, schedule, checks.integer("seeds", seed))
        for label, method in _labelled(methods)
        for (delay, schedule), step, seed in itertools.product(
            labelled_delays if method.asynchronous else [(0, Delayed(0))], steps_given, seeds_given
        )
    ]
    workers = usable_cores() if workers is None else checks.integer("workers", workers, 1)
    with Pool(workers) as pool, tqdm(total=len(cases), unit="run", disable=not progress) as bar:

        def run(case: _Case) -> Record:
            # After Ctrl-C or an error, the runs on other threads end at their next check.
            record = case.run(problem, options, history, lambda _: pool.state.aborted[0])
            bar.update()
            return record

        return pool.map(run, cases)


class _Case:
    def __init__(
        self,
        label: str,
        method: Method,
        step: float | None,
        delay: Any,
        schedule: Delayed,
        seed: int,
    ) -> None:
        self._method = method if step is None else method.with_step(step)
        self._schedule = schedule
        self._seed = seed
        step = getattr(method, "step", None) if step is None else step
        self._labels = {"method": label, "delay": delay, "step": step, "seed": seed}

    def run(
        self, problem: Problem, options: Mapping[str, Any], history: bool, stop: Callback
    ) -> Record:
        started = time.perf_counter()
        request = checked_request(problem, isolated(self._method), seed=self._seed, **options)
        monitor = Monitor(request.max_epochs, stop)
        with Pool(1, deadline=request.deadline) as pool, np.errstate(all="ignore"):
            driver = Driver(request, pool, self._schedule.executor(pool), monitor)
            if history:
                driver.note_start()
            result = driver.drive()
        record = self._labels | {
            "status": result.status,
            "objective": result.objective,
            "residual": result.residual,
            "epochs": result.epochs,
            "mean_delay": result.delays.mean,
            "max_delay": result.delays.max,
            "seconds": time.perf_counter() - started,
        }
        return record | {"history": result.history} if history else record


def isolated(method: Method) -> Method:
    """Return a method whose run can change no array that another run sees."""
    if not isinstance(method, OwnMethod):
        return method
    return method.with_parameters(*_copied(method.parameters))


def _copied(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_copied, value))
    return value.copy("K") if isinstance(value, np.ndarray) and value.flags.writeable else value


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse the arguments of `solve` that the laboratory sets itself, and unknown ones."""
    for name in options.keys() - _OPTIONS:
        hint = f"use {name}s" if name == "seed" else f"the options are {', '.join(_OPTIONS)}"
        raise TypeError(f"{name} is not an option here; {hint}")


def listed(values: Any) -> list[Any]:
    """Return one value or several as a list."""
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def _labelled(methods: Any) -> list[tuple[str, Method]]:
    named = isinstance(methods, Mapping)
    given = listed(methods.values() if named else methods)
    for method in given:
        if not isinstance(method, Method):
            raise TypeError(f"methods must hold instances such as SAPALM(), not {method!r}")
    return list(zip(methods if named else _distinct(given, _describe), given, strict=True))


def _distinct(things: list[Any], describe: Callable[[Any], Any]) -> list[Any]:
    """Return their labels, with a number after each that an earlier, different thing has too."""
    labels = []
    namesakes: dict[Any, list[Any]] = {}
    for thing in things:
        label = describe(thing)
        others = namesakes.setdefault(label, [])
        if thing not in others:
            others.append(thing)
        number = others.index(thing) + 1
        labels.append(label if number == 1 else f"{label} #{number}")
    return labels


def _delay_label(schedule: Delayed) -> int | str:
    delay = schedule.delay
    label = _describe(delay) if isinstance(delay, DelayModel) else int(delay)
    return label if schedule.consistent else f"{label}, inconsistent"


def _describe(settings: Any) -> str:
    """Name a dataclass by the fields that differ from their defaults."""
    if not (dataclasses.is_dataclass(settings) and settings.__dataclass_params__.repr):  # type: ignore[union-attr]
        return repr(settings)  # it has a description of its own
    changed = [
        f"{field.name}={getattr(value, '__name__', None) or repr(value)}"
        for field in dataclasses.fields(settings)
        if not np.array_equal(value := getattr(settings, field.name), field.default)  # type: ignore[arg-type]
    ]
    return f"{type(settings).__name__}({', '.join(changed)})"
