"""Time the product and a peer in turn, and print both errors with the ratio."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import extremal as ex

SHARED = Path(__file__).resolve().parents[2] / "shared"


@dataclass
class Timing:
    seconds: float
    error: float


def case(name: str) -> Path:
    """The file of a reference case, such as "control/damper". A benchmark that lacks its file is skipped."""
    path = SHARED / "cases" / f"{name}.toml"
    if not path.exists():
        raise FileNotFoundError(path.name)
    return path


def best_of(
    work: Callable[[Any], float], truth: float, prepare: Callable[[], Any] = lambda: None, runs: int = 30
) -> Timing:
    """The least time of `work(prepare())`, which returns a value. A run of over three seconds is not repeated."""
    times: list[float] = []
    while len(times) < runs and sum(times) < 3:
        given = prepare()
        began = time.perf_counter()
        value = work(given)
        times.append(time.perf_counter() - began)
    return Timing(min(times), abs(value - truth) / abs(truth))


def product(make: Path | Callable[[], Any], truth: float, **options: Any) -> Timing:
    """`solve` on a newly loaded or built problem, once compiled. The status must be optimal."""

    def prepare() -> Any:
        return ex.load(make) if isinstance(make, Path) else make()

    def work(problem: Any) -> float:
        result = ex.solve(problem, **options)
        if result.status != "optimal":
            raise RuntimeError(result.message)
        return result.value

    work(prepare())
    return best_of(work, truth, prepare)


def compare(name: str, ours: Timing, peer_name: str, peer: Timing, target: float) -> bool:
    """Print one comparison, and say whether the product is at least `target` times faster."""
    ratio = peer.seconds / ours.seconds
    print(
        f"{name}\n  extremal: {ours.seconds * 1e3:.3f} ms, error {ours.error:.0e}"
        f"\n  {peer_name}: {peer.seconds * 1e3:.3f} ms, error {peer.error:.0e}"
        f"\n  ratio {ratio:.1f}, target {target:g}: {'met' if ratio >= target else 'MISSED'}",
        flush=True,
    )
    return ratio >= target
