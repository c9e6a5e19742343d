"""Minimize the paper's function, or your own, with many restarts."""

import argparse
import contextlib
import importlib.util
import json
import math
import pathlib
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jfddfd
from jfddfd._objective.host import HostObjective

_PAPER_DIM, _PAPER_TARGET = 10, 1e-8
_OPTIMIZERS: dict[str, Any] = {"fd_dfd": jfddfd.fd_dfd, "rad": jfddfd.rad}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m jfddfd", description=__doc__)
    # Before Python 3.14, argparse takes -1e-3 and -inf for options.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)
    add = parser.add_argument
    add("function", nargs="?", metavar="FILE.py:FUNCTION", help="a function of one vector (default: revised Rastrigin)")
    add("--dim", type=int, help=f"the vector's length (required with a function; default: {_PAPER_DIM})")
    add("--restarts", type=int, default=64, help="independent runs (default: %(default)s)")
    add("--x0", type=float, nargs="+", help="the start: one number, or one for each coordinate")
    add("--sigma", type=float, help="a rough distance from the start to the answer, along each coordinate")
    add("--bounds", type=float, nargs=2, metavar=("LOWER", "UPPER"), help="limits for every coordinate")
    add("--target", type=float, help=f"stop a restart at this value (revised Rastrigin: {_PAPER_TARGET})")
    add("--maximize", action="store_true", help="find the maximum")
    add("--integers", type=int, nargs="*", metavar="INDEX", help="these coordinates, or all, are whole numbers")
    add("--constraints", metavar="FILE.py:FUNCTION", help="a function of the vector that is <= 0 where it is feasible")
    add("--max-evals", type=float, help="the budget of each restart")
    add("--optimizer", choices=["adaptive", *_OPTIMIZERS], default="adaptive", help="default: %(default)s")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--float64", action="store_true", help="compute in double precision")
    add("--host", action="store_true", help="the function uses NumPy or plain Python instead of JAX")
    add("--plot", nargs="?", const="jfddfd.png", metavar="FILE", help="save a convergence plot (default: %(const)s)")
    add("--json", action="store_true", help="print the report as JSON")
    return parser


def _load(reference: str) -> Callable[..., Any]:
    file, _, name = reference.rpartition(":")
    spec = importlib.util.spec_from_file_location("_jfddfd_objective", file)
    if spec is None or spec.loader is None or not pathlib.Path(file).is_file():
        raise ValueError(f"the function must be given as FILE.py:FUNCTION with a file that exists, got {reference!r}")
    # As for a script, the file's neighbours can be imported.
    sys.path.insert(0, str(pathlib.Path(file).resolve().parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not callable(getattr(module, name, None)):
        raise ValueError(f"{file} has no function named {name!r}")
    return getattr(module, name)


def _problem(options: argparse.Namespace) -> tuple[Callable[..., Any], np.ndarray, dict[str, Any]]:
    """The objective, the start, and the other arguments of `minimize`."""
    is_paper, given = options.function is None, options.x0 or []
    dim = options.dim if options.dim is not None else len(given) if len(given) > 1 else _PAPER_DIM * is_paper
    if dim < 1 or len(given) not in (0, 1, dim):
        raise ValueError("--dim must give the vector's length, at least 1, and --x0 one number or that many")
    if is_paper:
        fun, x0 = jfddfd.problems.revised_rastrigin, jfddfd.paper.start_on_sphere(dim, options.seed)
        sigma, target = math.sqrt(dim), _PAPER_TARGET
    else:
        fun, x0, sigma, target = _load(options.function), np.zeros(dim), None, None
    if options.bounds:
        x0 = np.clip(x0, *sorted(options.bounds))
    sigma = sigma if options.sigma is None else options.sigma
    arguments = {"bounds": options.bounds, "target": target if options.target is None else options.target}
    arguments |= {"maximize": options.maximize, "constraints": options.constraints and _load(options.constraints)}
    if options.integers is not None:
        if not set(options.integers) <= set(range(dim)):
            raise ValueError(f"--integers must be indices from 0 to {dim - 1}, below --dim")
        arguments["integrality"] = np.isin(np.arange(dim), options.integers or np.arange(dim))
    if options.optimizer == "adaptive":
        arguments["sigma"] = sigma
    else:
        arguments["optimizer"] = _OPTIMIZERS[options.optimizer](sigma=1.0 if sigma is None else sigma)
    if options.host:
        fun = jfddfd.host_objective(fun)
    elif jax.device_count() > 1 and not isinstance(fun, HostObjective):
        arguments["mesh"] = jax.devices()[: max(options.restarts, 1)]
    return fun, np.broadcast_to(given or x0, dim), arguments


def _report(result: jfddfd.Result, seconds: float, is_paper: bool, devices: int) -> dict[str, Any]:
    each = jax.device_get(result.restarts)
    report = {
        "restarts": len(each.fun),
        "success_rate": float(np.mean(each.success)),
        "fun": float(result.fun),
        "violation": float(result.violation),
        "median_fun": float(np.median(each.fun)),
        "median_squared_error": float(np.median(np.sum(each.x**2, axis=1))) if is_paper else None,
        "nfev": result.nfev,
        "seconds": seconds,
        "evals_per_second": result.nfev / seconds,
        "devices": f"{devices} x {jax.devices()[0].device_kind}",
        "message": result.message,
        "x": np.asarray(result.x).tolist(),
    }
    # JSON has no infinity.
    return {name: None if value in (math.inf, -math.inf) else value for name, value in report.items()}


def _print(report: dict[str, Any], has_target: bool) -> None:
    def number(name: str) -> str:
        return "not finite" if report[name] is None else f"{report[name]:.6g}"

    meaning = "reached the target" if has_target else "converged (there is no --target)"
    print(f"success rate    {report['success_rate']:.0%} of {report['restarts']} restarts {meaning}")
    print(f"value           best {number('fun')}, median {number('median_fun')}")
    if report["median_squared_error"] is not None:
        print(f"squared error   median {number('median_squared_error')}")
    print(f"evaluations     {report['nfev']:,} in {report['seconds']:.1f} s on {report['devices']}, with compilation")
    print(f"                {report['evals_per_second']:,.0f} evaluations a second")
    print(f"best x          {np.array2string(np.array(report['x']), precision=6, threshold=20, max_line_width=200)}")
    print(report["message"])


def _check_plot(file: str) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")
    if not pathlib.Path(file).parent.is_dir():
        raise ValueError(f"--plot must name a file in a folder that exists, got {file!r}")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.float64:
        jax.config.update("jax_enable_x64", True)
    try:
        if options.plot:
            _check_plot(options.plot)
        fun, x0, given = _problem(options)
        started = time.perf_counter()
        budget = {"restarts": options.restarts, "max_evals": options.max_evals, "key": options.seed}
        shown: dict[str, Any] = {"history": bool(options.plot), "progress": sys.stderr.isatty()}
        with _checking_indices():
            result = jax.block_until_ready(jfddfd.minimize(fun, x0, **budget, **shown, **given))
    except IndexError as error:
        parser.error(f"--dim may be less than the function needs: {error}")
    except (TypeError, ValueError) as error:
        if not _is_ours(error):
            error.add_note("If the function needs a vector of another length, give that as --dim.")
            raise
        parser.error(str(error).replace("wrap it in jfddfd.host_objective(...)", "pass --host (host_objective)"))
    report = _report(result, time.perf_counter() - started, options.function is None, len(given.get("mesh", [0])))
    if options.json:
        print(json.dumps(report))
    else:
        _print(report, given["target"] is not None)
    if options.plot:
        jfddfd.plot.convergence(result).figure.savefig(options.plot, dpi=150)


@contextlib.contextmanager
def _checking_indices() -> Iterator[None]:
    """JAX would clamp x[2] in a vector of two, and so hide a wrong --dim."""
    name = "jax_check_static_indices"
    was = getattr(jax.config, name)
    jax.config.update(name, True)
    try:
        yield
    finally:
        jax.config.update(name, was)


def _is_ours(error: BaseException) -> bool:
    """An error in the user's own code keeps its traceback."""
    frame = error.__traceback__
    while frame is not None and frame.tb_next is not None:
        frame = frame.tb_next
    return (
        frame is not None
        and pathlib.Path(__file__).parents[1] in pathlib.Path(frame.tb_frame.f_code.co_filename).parents
    )
